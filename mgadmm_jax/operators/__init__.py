"""Linear maps, for `A`, `B`, the matrices of smooth terms, and majorizers.

Wherever an operator is expected, a dense array, a SciPy or JAX sparse matrix or a scalar will do.
Each operator has `apply(x)`, `adjoint(y)` and `norm_bound(shape)`.
"""

from .matrices import Dense, Sparse
from .structured import Diagonal, Function, Gram

__all__ = ["Dense", "Diagonal", "Function", "Gram", "Sparse"]
