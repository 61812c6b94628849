"""Columns so far from zero that the precision at hand cannot tell them from a constant."""

import jax
import numpy as np

from ..base.arrays import is_traced
from ..base.device import on_host
from ..base.pytrees import Data, epsilon, nodes_of
from ..base.tracing import Traced
from ..operators.matrices import Matrix, Sparse
from ..operators.spreads import LEAST_ENTRIES, sampled_rows
from .checked import CheckedProblem
from .composite.model import CompositeProblem
from .form import Side
from .model import Model

# The relative spread below which a column's variation is lost, as a power of the machine precision.
LOST_SPREAD = 0.65


def lost_column(model: Model | None, dtype: type | None = None) -> str:
    """A sentence that names the first one in f or g, or "". `dtype` is the precision to solve in.

    By default that is the data's own, and the matrices of the constraint count too.
    """
    if not isinstance(model, CheckedProblem | CompositeProblem):
        return ""
    searched = model if dtype is None else [side.smooth for side in nodes_of(model, Side)]
    for node in nodes_of(searched, Matrix | Traced):
        for array in node.captured if isinstance(node, Traced) else [getattr(node, "matrix", node)]:
            spreads = _spreads(array)
            cast = spreads.astype(dtype or spreads.dtype)
            noise = 4 * epsilon(spreads) if dtype is None else epsilon(spreads) ** 0.75
            lost = (spreads > noise) & (spreads < epsilon(cast) ** LOST_SPREAD)
            if lost.any():
                column = f"Column {lost.argmax()} of the" if len(array.shape) == 2 else "The"
                return (
                    f"{column} array of shape {array.shape} varies by only "
                    f"{spreads[lost.argmax()]:.0e} of its size. In {cast.dtype} a fit may "
                    "not tell it from a constant: subtract its mean first."
                )
    return ""


def _spreads(array: Data) -> np.ndarray:
    """The spread of each column or of a vector, over its size. Only the host's data is read."""
    values = array.values if isinstance(array, Sparse) else array
    visible = not isinstance(values, jax.Array) or (not is_traced(values) and on_host(values))
    if not (visible and values.dtype.kind == "f" and values.ndim in (1, 2)):
        return np.zeros(0)
    if isinstance(array, Sparse):
        if array.stored < array.shape[0]:  # Such a column has no zeros.
            return np.zeros(0)
        full = np.bincount(array.columns, minlength=array.shape[1]) >= array.shape[0]
        spreads = np.zeros(len(full), values.dtype)
        if full.any():
            spreads[full] = _spreads(array.to_scipy()[:, full].toarray())
        return spreads
    sample = sampled_rows(np.asarray(array))
    if len(sample) < LEAST_ENTRIES:
        return np.zeros(array.shape[1:] or 1, array.dtype)
    table = sample.reshape(len(sample), -1)
    spreads = np.zeros(table.shape[1], table.dtype)
    with np.errstate(all="ignore"):
        alike = abs(table[0] - table[-1]) < abs(table[0]) / 100  # That rules out most columns.
        spreads[alike] = np.ptp(table[:, alike], axis=0) / abs(table[:, alike]).max(axis=0)
    return spreads
