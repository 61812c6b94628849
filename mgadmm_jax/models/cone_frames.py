"""Linear maps that take each cone onto itself, and give a point's entries like sizes.

A square, a power or an exponential of a large or a small number lies far out along the edge of its
cone, where first-order steps crawl. No weight for the cone as a whole can mend that.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ..base.pytrees import pytree
from ..operators.matrices import Dense, Sparse
from ..prox.cones import DualCone, PackedPSDCone, SecondOrderCone
from ..prox.exponential import ExponentialCone
from ..prox.power import PowerCone

# A cone is left alone if it is out of balance by less than the first factor. A point that is far
# from the solution may mislead, so the second bounds one step.
LEAST_FACTOR = 5.0
MOST_FACTOR = 1e3
NOTICEABLE = 0.03

# Rows, columns, and what the map and its inverse add to the identity there.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@pytree
class Frame:
    """A slack s becomes `forward` s, and a multiplier y becomes `backward`' y."""

    forward: Sparse
    backward: Sparse

    @classmethod
    def identity(cls, like: np.ndarray) -> "Frame":
        return cls(*[_operator(scipy.sparse.eye_array(len(like), dtype=like.dtype))] * 2)

    @classmethod
    def balancing(
        cls, cones: Any, s: np.ndarray, dual: np.ndarray, terms: np.ndarray
    ) -> "Frame | None":
        """None if every cone is nearly in balance at this slack and multiplier.

        `terms` (2, m) are typical values of the two terms of s. Far below them an entry is as good
        as zero, and is not magnified further.
        """
        parts: list[Entries] = []
        for cone, at in zip(cones.cones, cones.positions, strict=True):
            if rule := _rule_for(cone):
                size = _sizes(abs(s[at]) + NOTICEABLE * abs(terms[:, at]).sum(axis=0))
                floors = NOTICEABLE * terms[:, at] / size
                parts.extend(rule(at, s[at] / size, dual[at] / _sizes(dual[at]), floors))
        if not any(part[0].size for part in parts):
            return None
        rows, columns, *changes = (np.concatenate(field) for field in zip(*parts, strict=True))
        identity = scipy.sparse.eye_array(len(s))
        maps = (
            identity + scipy.sparse.coo_array((c, (rows, columns)), identity.shape) for c in changes
        )
        return cls(*(_operator(matrix.astype(s.dtype)) for matrix in maps))

    def inside(self, s: np.ndarray, dual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A slack and a multiplier in this frame."""
        return self.forward.to_scipy() @ s, self.backward.to_scipy().T @ dual

    def then(self, step: "Frame") -> "Frame":
        forward = step.forward.to_scipy() @ self.forward.to_scipy()
        backward = self.backward.to_scipy() @ step.backward.to_scipy()
        return Frame(_operator(forward), _operator(backward))

    def times(self, A: Any) -> Dense | Sparse:
        if isinstance(A, Dense):
            return Dense(self.forward.to_scipy() @ A.matrix)
        return _operator(self.forward.to_scipy() @ A.to_scipy())


def _operator(matrix: Any) -> Sparse:
    """Padded with zeros to one of few lengths, since each new length is compiled."""
    listed = scipy.sparse.coo_array(matrix)
    padding = 0, -listed.nnz % max(256, 1 << listed.nnz.bit_length() >> 3)
    rows, columns = (np.pad(index.astype(np.int32), padding) for index in listed.coords)
    return Sparse(rows, columns, np.pad(listed.data, padding), listed.shape)


def _sizes(points: np.ndarray) -> np.ndarray:
    sizes = abs(points).max(axis=1, keepdims=True)
    return np.where(sizes > 0, sizes, 1)


def _factors(top: np.ndarray, bottom: np.ndarray, power: float) -> np.ndarray:
    """(top / bottom)^power within the bounds, and 1 where that is near 1."""
    tiny = np.finfo(top.dtype).eps
    factors = ((np.maximum(top, 0) + tiny) / (np.maximum(bottom, 0) + tiny)) ** power
    factors = np.clip(factors, 1 / MOST_FACTOR, MOST_FACTOR)
    return np.where(abs(np.log(factors)) > np.log(LEAST_FACTOR), factors, 1)


def _boosts(
    at: np.ndarray, s: np.ndarray, dual: np.ndarray, floors: np.ndarray
) -> Iterator[Entries]:
    """(t + u, t - u) -> (k (t + u), (t - u) / k), for the entry u that is nearest to t."""
    if at.shape[1] < 3:
        return
    both = s + np.where(np.arange(at.shape[1]), -dual, dual)  # They point the same way.
    cone, partner = np.arange(len(at)), 1 + abs(both[:, 1:]).argmax(axis=1)
    t, u = both[:, 0], both[cone, partner]
    head_floor, other_floor = floors[:, :, 0], floors[:, cone, partner]
    below, above = (abs(head_floor + sign * other_floor).sum(axis=0) for sign in (-1, 1))
    k = _factors(t - u + below, t + u + above, 0.5)
    head, other, k = at[k != 1, 0], at[cone, partner][k != 1], k[k != 1]
    even, odd = (k + 1 / k) / 2 - 1, (k - 1 / k) / 2
    yield from ((head, head, even, even), (other, other, even, even))
    yield from ((head, other, odd, -odd), (other, head, odd, -odd))


def _shears(
    at: np.ndarray, s: np.ndarray, dual: np.ndarray, floors: np.ndarray
) -> Iterator[Entries]:
    """(r, s, t) -> (r - s log k, s, t / k)."""
    s = s + abs(floors).sum(axis=0)
    k = _factors(s[:, 2] - dual[:, 0], s[:, 1] + dual[:, 2], 1.0)
    (first, second, third), k = at[k != 1].T, k[k != 1]
    yield from ((first, second, -np.log(k), np.log(k)), (third, third, 1 / k - 1, k - 1))


def _congruences(
    at: np.ndarray, s: np.ndarray, dual: np.ndarray, floors: np.ndarray
) -> Iterator[Entries]:
    """S -> D S D for a diagonal D."""
    rows, columns = np.triu_indices(int(np.sqrt(2 * at.shape[1])))
    diagonal = (abs(s) + abs(floors).sum(axis=0))[:, rows == columns]
    d = _factors(np.median(diagonal, axis=1, keepdims=True), diagonal, 0.5)
    d = np.where(diagonal > 0, d, 1)
    k = d[:, rows] * d[:, columns]
    yield at[k != 1], at[k != 1], k[k != 1] - 1, 1 / k[k != 1] - 1


def _tilts(
    exponents: np.ndarray, at: np.ndarray, s: np.ndarray, dual: np.ndarray, floors: np.ndarray
) -> Iterator[Entries]:
    """(x, y, z) -> (k^(1 - a) x, k^-a y, z), for a power cone and for its dual."""
    s = s + abs(floors).sum(axis=0)
    k = _factors(s[:, 1] + dual[:, 0], s[:, 0] + dual[:, 1], 1.0)
    for rows, powers in ((at[:, 0], 1 - exponents), (at[:, 1], -exponents)):
        factors = (k**powers)[k != 1]
        yield rows[k != 1], rows[k != 1], factors - 1, 1 / factors - 1


def _dual_shears(
    at: np.ndarray, s: np.ndarray, dual: np.ndarray, floors: np.ndarray
) -> Iterator[Entries]:
    """The inverse transposes of the shears, with the slack and the multiplier trading places."""
    for rows, columns, forward, backward in _shears(at, dual, s, floors):
        yield columns, rows, backward, forward


def _rule_for(cone: Any) -> Any:
    if isinstance(power := getattr(cone, "cone", cone), PowerCone):
        return functools.partial(_tilts, power.exponent)
    return _RULES.get(type(cone))


_RULES: dict[Any, Any] = {
    SecondOrderCone: _boosts,
    ExponentialCone: _shears,
    DualCone: _dual_shears,
    PackedPSDCone: _congruences,
}
