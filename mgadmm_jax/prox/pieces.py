"""Penalties that make a solution sparse, as tables that NumPy can cut down to some entries."""

import dataclasses
import math

import numpy as np

from ..base.pytrees import Data, Shape
from .axis_norm import AxisNorm
from .calculus import SeparableSum
from .closed_forms import Chained
from .groups import IndexedGroupNorm
from .norms import ElasticNet, L2Norm
from .term import ProxTerm, Zero
from .wrappers import Flattened, Scaled


@dataclasses.dataclass(frozen=True)
class Pieces:
    """A kink at zero, bounds and a square for each entry of a vector, plus 2-norms of groups."""

    left: np.ndarray  # the slopes on either side of zero
    right: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    ridge: np.ndarray
    weights: np.ndarray | None = None  # of each entry's group, or zero
    groups: np.ndarray | None = None

    @classmethod
    def of(cls, term: ProxTerm, shape: Shape) -> "Pieces | None":
        """For a read term with NumPy's data. None if it is of another kind."""
        match term:
            case Flattened():
                return cls.of(term.term, term.shape)
            case Scaled():
                inner = cls.of(term.term, shape)
                return inner and inner._times(term.factor)
            case Chained():
                first, second = cls.of(term.first, shape), cls.of(term.second, shape)
                return first and second and first._plus(second)
            case SeparableSum():
                pairs = zip(term.terms, term.sizes, strict=True)
                parts = [cls.of(part, (size, *shape[1:])) for part, size in pairs]
                return _joined(parts) if all(parts) else None  # type: ignore[arg-type]
            case Zero():
                return _spread(shape)
            case ElasticNet():
                return _spread(shape, -term.l1, term.l1, ridge=term.l2)
            case L2Norm():
                return _spread(shape, weights=term.weight, groups=0)
            case AxisNorm():
                kept = [1 if axis in term.axes else size for axis, size in enumerate(shape)]
                labels = np.arange(math.prod(kept)).reshape(kept)
                return _spread(shape, weights=term.weights, groups=labels)
            case IndexedGroupNorm() if term.order <= 2:
                weights = np.where(term.labels < 0, 0, term.weights[term.labels])
                if term.order == 1:
                    return _spread(shape, -weights, weights)
                return _spread(shape, weights=weights, groups=term.labels + 1)
        like: Data = np.zeros(shape)
        if not (term.conical or term.is_box) or (found := term.breakpoints(like)) is None:
            return None
        return _spread(shape, *(found.kink or (0, 0, 0))[1:], *found.bounds or ())

    def at(self, entries: np.ndarray) -> "Pieces":
        """For whole groups."""
        fields = {name: own[entries] for name, own in vars(self).items() if own is not None}
        if self.groups is not None:
            fields["groups"] = np.unique(fields["groups"], return_inverse=True)[1]
        return Pieces(**fields)

    def group_sums(self, entries: np.ndarray) -> np.ndarray:
        """For each entry, the sum over its group."""
        return np.bincount(self.groups, entries)[self.groups]  # type: ignore[arg-type]

    def lengths(self, entries: np.ndarray) -> np.ndarray:
        return np.sqrt(self.group_sums(entries**2))

    def value(self, x: np.ndarray) -> float:
        slopes = np.where(x < 0, self.left, self.right) + self.ridge * x / 2
        if self.weights is not None:
            slopes += self.weights * unit(x, self.lengths(x))
        return slopes @ x

    def pieces_of(self, x: np.ndarray) -> np.ndarray:
        """A label for each entry, which changes when it meets or leaves zero or a bound."""
        return (x == 0) + 2 * ((x == self.lower) | (x == self.upper))

    def costless(self, direction: np.ndarray) -> np.ndarray:
        """Its entries that can go on for ever at no cost."""
        up = direction > 0
        slopes, ends = np.where(up, self.right, self.left), np.where(up, self.upper, self.lower)
        free = (slopes == 0) & np.isinf(ends) & (self.ridge == 0)
        return direction * (free if self.weights is None else free & (self.weights == 0))

    def forces(self, x: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends of each entry's interval of subgradients, with the gradient of f added.

        The norm of a group that is zero is left out.
        """
        smooth = gradient + self.ridge * x
        if self.weights is not None:
            smooth += self.weights * unit(x, self.lengths(x))
        low = np.where(x > self.lower, np.where(x > 0, self.right, self.left), -np.inf)
        high = np.where(x < self.upper, np.where(x < 0, self.left, self.right), np.inf)
        return smooth + low, smooth + high

    def residual(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The shortest subgradient of f plus the penalty."""
        low, high = self.forces(x, gradient)
        shortest = np.maximum(low, np.minimum(high, 0))
        if self.weights is None:
            return shortest
        length = self.lengths(shortest)
        kept = unit(np.maximum(length - self.weights, 0), length)
        return np.where(self.lengths(x) > 0, shortest, kept * shortest)

    def excess(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """How far the force on an entry exceeds what holds it at zero. Infinite if nothing does."""
        low, high = self.forces(x, gradient)
        excess = np.where((x != 0) | (low == high), np.inf, np.maximum(low, -high))
        if self.weights is None:
            return excess
        of_groups = self.lengths(np.maximum(low, np.minimum(high, 0))) - self.weights
        return np.where(self.weights > 0, np.where(self.lengths(x) > 0, np.inf, of_groups), excess)

    def _times(self, factor: Data) -> "Pieces":
        scaled = {
            name: factor * getattr(self, name)
            for name in ("left", "right", "ridge", "weights")
            if getattr(self, name) is not None
        }
        return dataclasses.replace(self, **scaled)

    def _plus(self, other: "Pieces") -> "Pieces":
        """Only the second term of a chain can have groups."""
        return dataclasses.replace(
            other,
            left=self.left + other.left,
            right=self.right + other.right,
            lower=np.maximum(self.lower, other.lower),
            upper=np.minimum(self.upper, other.upper),
            ridge=self.ridge + other.ridge,
        )


def unit(entries: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """entries / lengths, or zero."""
    return entries / np.where(lengths > 0, lengths, np.inf)


def _spread(
    shape: Shape,
    left: Data = 0.0,
    right: Data = 0.0,
    lower: Data = -np.inf,
    upper: Data = np.inf,
    ridge: Data = 0.0,
    **grouping: Data,
) -> Pieces:
    entrywise = (np.full(shape, own, float).ravel() for own in (left, right, lower, upper, ridge))
    return Pieces(*entrywise, **{key: np.full(shape, own).ravel() for key, own in grouping.items()})


def _joined(parts: list[Pieces]) -> Pieces:
    if any(part.groups is not None for part in parts):
        first = 0
        for number, part in enumerate(parts):
            none = np.zeros(len(part.left), int)
            weights, groups = (none, none) if part.groups is None else (part.weights, part.groups)
            parts[number] = dataclasses.replace(part, weights=weights, groups=first + groups)
            first += groups.max(initial=0) + 1
    names = [name for name, own in vars(parts[0]).items() if own is not None]
    return Pieces(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in names})
