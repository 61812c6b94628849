"""Newton's step within one piece of the penalty, where that is smooth."""

import dataclasses

import numpy as np

from ..prox.pieces import Pieces, unit
from .hessians import Addition, ByProducts, Factorised

MOST_SOLVES = 5
# A step that is cut off at the piece's edges will do if it keeps this share of its gain.
KEPT_GAIN = 0.8
# A group that leaves zero does so along its residual. This stiffness across that sees to it.
ACROSS = 1e3
MOST_HALVINGS = 40


@dataclasses.dataclass(frozen=True)
class Piece:
    """The one that x is in, or enters along the steepest descent."""

    penalty: Pieces
    x: np.ndarray
    free: np.ndarray
    low: np.ndarray
    high: np.ndarray
    radial: np.ndarray | None = None  # each group's unit vector
    lengths: np.ndarray | None = None

    @classmethod
    def at(cls, penalty: Pieces, x: np.ndarray, residual: np.ndarray) -> "Piece":
        kinked, side = penalty.left < penalty.right, np.where(x == 0, -residual, x)
        low = np.where(kinked & (side > 0), np.maximum(penalty.lower, 0), penalty.lower)
        high = np.where(kinked & (side <= 0), np.minimum(penalty.upper, 0), penalty.upper)
        free = (residual != 0) | ((low < x) & (x < high))
        if penalty.weights is None:
            return cls(penalty, x, free, low, high)
        lengths, grouped = penalty.lengths(x), penalty.weights > 0
        free &= (residual != 0) | (lengths > 0) | ~grouped
        heading = np.where(lengths > 0, x, -residual) * grouped
        return cls(penalty, x, free, low, high, unit(heading, penalty.lengths(heading)), lengths)

    def addition(self, residual: np.ndarray, diagonal: np.ndarray, damping: float) -> Addition:
        """The penalty's Hessian, and this share of the loss's diagonal."""
        penalty = self.penalty
        own = penalty.ridge + np.where(diagonal > 0, damping * diagonal, penalty.ridge == 0)
        if self.radial is None or self.lengths is None or penalty.weights is None:
            return Addition(own)
        entering = ACROSS * penalty.group_sums(self.radial**2 * diagonal)
        curvatures = np.where(self.lengths > 0, unit(penalty.weights, self.lengths), entering)
        return Addition(
            own + (1 + damping) * curvatures, np.sqrt(curvatures) * self.radial, penalty.groups
        )

    def nearest(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point of the piece, and the entries that have met its edge."""
        inside = np.minimum(np.maximum(point, self.low), self.high)
        stopped = inside != point
        if self.radial is None or self.lengths is None or self.penalty.weights is None:
            return inside, stopped
        along, grouped = self.penalty.group_sums(self.radial * inside), self.penalty.weights > 0
        inside = np.where(grouped & (self.lengths == 0), along * self.radial, inside)
        vanished = grouped & (along <= 0) & self.free
        return np.where(vanished, 0, inside), stopped | vanished


def newton_point(
    piece: Piece, hessian: Factorised | ByProducts, residual: np.ndarray, damping: float
) -> tuple[np.ndarray, float]:
    """A point of the piece that lowers the quadratic model, and Newton's decrement, squared.

    Entries that the step would take over an edge are held there, and the others are solved for
    again. With correlated columns, merely cutting them off would spoil the step.
    """
    x, free = piece.x, piece.free
    added = piece.addition(residual, hessian.diagonal, damping)

    def model(step: np.ndarray) -> tuple[float, np.ndarray]:
        change = hessian.times(step) + added.times(step)
        return step @ (residual + change / 2), residual + change

    best, least, point, slopes, value, first = x, 0.0, x, residual, 0.0, None
    for _ in range(MOST_SOLVES):
        (moving,), step = np.nonzero(free), np.zeros(len(x))
        if not len(moving):
            break
        step[moving] = -hessian.solve(moving, slopes[moving], added)
        start, promised = point, value + step @ slopes / 2
        first = step if first is None else first
        point, stopped = piece.nearest(start + step)
        if not np.isfinite(promised) or (step is first and not stopped.any()):
            return point, -2 * promised
        value, slopes = model(point - x)
        if value > KEPT_GAIN * promised and isinstance(hessian, Factorised):
            best, least = (point, value) if value < least else (best, least)
            room = ((edge - start)[moving] for edge in (piece.low, piece.high))
            step = step.copy()
            step[moving] = hessian.within(step[moving], *room)
            point, stopped = piece.nearest(start + step)
            value, slopes = model(point - x)
            stopped &= piece.radial is not None
        best, least = (point, value) if value < least else (best, least)
        if value <= KEPT_GAIN * promised or not stopped.any():
            break
        free = free & ~stopped
    if first is None:
        return x, 0.0
    for length in 0.5 ** np.arange(1, MOST_HALVINGS * (least == 0)):
        best = piece.nearest(x + length * first)[0]
        if model(best - x)[0] < 0:
            break
    return best, -first @ residual
