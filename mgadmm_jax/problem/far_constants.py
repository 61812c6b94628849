"""Moving the huge entries of a `Problem`'s c into the prox term of its slack."""

import dataclasses

import numpy as np

from ..base.arrays import is_traced
from ..base.pytrees import Data, Shape
from ..prox.norms import L1
from ..prox.sets import Box
from ..prox.shifted import FAR, L1About
from .form import Side


def without_far_constants(y: Side, c: Data, image: Shape) -> tuple[Side, Data, Data]:
    """The side of y - shift, what is left of c, and that shift, which is None if nothing moves."""
    if not (y.shapes and y.is_bare and isinstance(c, np.ndarray)) or is_traced(y):
        return y, c, None
    sizes, B = abs(c), y.operators[0].diagonal
    if not (sizes.max(initial=0) >= FAR**2 and np.all(B)):
        return y, c, None
    near = np.where(sizes < FAR**2, c, 0)
    shift: Data = np.broadcast_to(np.where(sizes < FAR**2, 0, c), image) / np.asarray(B)
    if isinstance(y.prox, L1) and np.isfinite(shift).all():
        return dataclasses.replace(y, prox=L1About(y.prox.weight, -shift)), near, shift
    if (bounds := y.prox.bounds(shift)) is not None:
        lower, upper = (bound - np.where(np.isinf(bound), 0, shift) for bound in bounds)
        if np.all((lower < np.inf) & (upper > -np.inf)):
            return dataclasses.replace(y, prox=Box(lower, upper)), near, shift
    return y, c, None
