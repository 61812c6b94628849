"""A sparse LU factor with pivoting, for when a fixed order of pivots has lost its accuracy."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

PIVOT_THRESHOLD = 1e-3
# Pivoting fills in, and takes ten times as long, so it is for factors of up to this many entries.
LARGEST_PIVOTED = 500_000
# The other order of the columns gets a trial if pivoting has multiplied the entries by this much.
RUINOUS_FILL = 8
DENSE_ROW = 10  # times the root of the order, from where COLAMD leaves a row out of account


class Pivoting:
    """For one sparsity pattern, whose LDL' factor has this `order` and this many `entries`.

    That order is best as a rule. COLAMD's bounds the fill-in whichever rows are chosen, but is far
    worse beside dense rows. The one that has last left fewer entries is used.
    """

    def __init__(self, order: np.ndarray, entries: int) -> None:
        self._order, self._affordable = order, entries <= LARGEST_PIVOTED
        self._fill = {"NATURAL": 0, "COLAMD": RUINOUS_FILL * 2 * (entries + len(order))}

    def inverse(self, matrix: scipy.sparse.csc_array) -> Callable[[np.ndarray], np.ndarray] | None:
        """None if the matrix is singular, or too large."""
        if not self._affordable:
            return None
        dense_rows = np.diff(matrix.indptr).max() > DENSE_ROW * matrix.shape[0] ** 0.5
        order = self._order
        columns = "NATURAL" if dense_rows else min(self._fill, key=self._fill.__getitem__)
        try:
            factor = scipy.sparse.linalg.splu(
                matrix[order][:, order],
                columns,
                PIVOT_THRESHOLD,
                options={"SymmetricMode": columns == "NATURAL"},
            )
        except RuntimeError:
            return None
        self._fill[columns], back = factor.nnz, np.argsort(order)
        return lambda right: factor.solve(right[order])[back]
