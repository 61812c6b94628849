"""A `Problem` with sums, compositions, pytrees or complex numbers, as one of a real vector."""
