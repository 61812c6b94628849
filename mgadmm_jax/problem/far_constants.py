"""Moving the huge entries of a `Problem`'s c, or of an offset, into the prox term beside them."""

import dataclasses

import numpy as np

from ..base.arrays import is_traced
from ..base.pytrees import Data, Shape
from ..prox.sets import Box
from ..prox.shifted import FAR, L1About
from ..prox.term import ProxTerm
from .form import Side


def without_far_constants(y: Side, c: Data, image: Shape) -> tuple[Side, Data, Data]:
    """The side of y - shift, what is left of c, and that shift, which is None if nothing moves."""
    if not (y.shapes and y.is_bare) or is_traced(y):
        return y, c, None
    term, near, shift = absorbed(y.prox, c, y.operators[0].diagonal, image)
    return dataclasses.replace(y, prox=term), near, shift


def absorbed(term: ProxTerm, c: Data, B: Data, image: Shape) -> tuple[ProxTerm, Data, Data]:
    """`without_far_constants` for the term of a y that enters the constraint as B y."""
    if not isinstance(c, np.ndarray) or is_traced(term):
        return term, c, None
    sizes = abs(c)
    if not (sizes.max(initial=0) >= FAR**2 and np.all(B)):
        return term, c, None
    near = np.where(sizes < FAR**2, c, 0)
    shift: Data = np.broadcast_to(np.where(sizes < FAR**2, 0, c), image) / np.asarray(B)
    if (bounds := term.bounds(shift)) is not None and not is_traced(bounds):
        lower, upper = (bound - np.where(np.isinf(bound), 0, shift) for bound in bounds)
        if np.all((lower < np.inf) & (upper > -np.inf)):
            return Box(lower, upper), near, shift
    breakpoints = term.breakpoints(shift) if term.polyhedral and term.finite else None
    kink = breakpoints and breakpoints.kink
    if kink and np.isfinite(shift).all() and not is_traced(kink):
        centre, left, right = (np.asarray(part, shift.dtype) for part in kink)
        return L1About((right - left) / 2, centre - shift, (right + left) / 2), near, shift
    return term, c, None
