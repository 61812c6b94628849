"""Spectral prox steps from a few eigenvectors, which are carried from one step to the next.

Where few eigenvalues lie beyond the threshold, one Rayleigh-Ritz step on the last vectors and their
Krylov blocks takes the place of a full decomposition. That is no exact prox, since the vectors may
miss an eigenvalue. `admm/stages/low_rank.py` sees to it that no status rests on one.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..base import lapack
from ..base.batching import batch_min
from ..base.pytrees import Array, Data, epsilon, pytree, safe_sqrt
from ..operators.spectrum import LinearMap, probe
from .eigen import mapped_with_spectrum, symmetric_part
from .singular import is_drowned, right_spectrum, shrunk_with_spectrum
from .thresholds import kept_share


@dataclasses.dataclass(frozen=True)
class LowRankSettings:
    """The constants of the low-rank prox."""

    smallest_order: int = 192
    # The widest basis has this share of the order, and each of the others half of the one before.
    widest_share: float = 1 / 8
    most_widths: int = 4
    narrowest: int = 12
    # A basis serves while this share of it is active. It is narrowed if the second share will be.
    full_share: float = 0.8
    safe_share: float = 0.67
    # The step that confirms others must be as accurate, so it takes an SVD this much sooner.
    confirming_margin: int = 10
    symmetric_blocks: int = 3  # of the Krylov space. That of a Gram matrix has two.


SETTINGS = LowRankSettings()


@pytree
class Subspace:
    """What one step knows from the last. All zeros ask for a full decomposition."""

    vectors: Array  # for the eigenvalues from the active end on
    from_below: Array  # whether that end is the lower one
    level: Array  # 0 for a full decomposition, and k for the k-th width
    retreats: Array  # so many of the narrowest widths are barred
    is_rough: Array  # whether the last step did without a full decomposition


@dataclasses.dataclass(frozen=True)
class _Outcome:
    """What a step has found."""

    matrix: Array
    vectors: Array
    active: Array  # the number of eigenvalues beyond the threshold
    from_below: Array | bool = False


def widths_for(order: int) -> list[int]:
    """Those of the bases for a matrix of this order, the widest first."""
    widths = (int(order * SETTINGS.widest_share) >> k for k in range(SETTINGS.most_widths))
    return [k for k in widths if k >= SETTINGS.narrowest and order >= SETTINGS.smallest_order]


def floor_eigenvalues(v: Array, floor: Data, last: Subspace | None) -> tuple[Array, Subspace]:
    """The nearest symmetric matrix with no eigenvalue below `floor`."""
    matrix, floor = symmetric_part(v), jnp.asarray(floor, v.dtype)

    def exactly() -> _Outcome:
        nearest, values, vectors = mapped_with_spectrum(jnp.maximum, matrix, floor)
        above, below = jnp.sum(values > floor), jnp.sum(values < floor)
        ordered = jnp.where(below < above, vectors, vectors[:, ::-1])
        return _Outcome(nearest, ordered, jnp.minimum(above, below), below < above)

    def roughly(basis: Array, from_below: Array) -> _Outcome:
        sign = jnp.where(from_below, -1, 1).astype(v.dtype)
        values, vectors = _rayleigh_ritz(lambda own: sign * (matrix @ own - floor * own), basis)
        width = basis.shape[1]
        root = vectors[:, :width] * safe_sqrt(values[:width])
        rest = jnp.where(from_below, matrix, floor * jnp.eye(len(v), dtype=v.dtype))
        nearest = rest + jnp.tensordot(root, root, (1, 1))
        return _Outcome(nearest, vectors, jnp.sum(values > 0), from_below)

    return _step(exactly, roughly, last or _blank(v))


def shrink_leading_values(
    tall: Array, threshold: Array, last: Subspace | None
) -> tuple[Array, Subspace]:
    """The matrix with each singular value lowered by `threshold`, but not below zero."""
    # In float32 the squares of a large matrix's values drown the threshold as a rule.
    by_svd = tall.dtype == np.float32
    last = last or _blank(tall)
    margin = jnp.where(by_svd & last.is_rough, SETTINGS.confirming_margin, 1)

    def active(squares: Array) -> Array:
        count = jnp.sum(squares > threshold**2)
        return count if by_svd else jnp.where(is_drowned(threshold, squares), len(tall), count)

    def exactly() -> _Outcome:
        shrunk, squares, vectors = shrunk_with_spectrum(tall, threshold, margin)
        return _Outcome(shrunk, vectors[:, ::-1], active(squares))

    def roughly(basis: Array, _: Array) -> _Outcome:
        width, basis = basis.shape[1], _restored(basis)
        images = tall @ basis
        new = _new_directions(basis, jnp.tensordot(images, tall, (0, 0)).T)
        images = jnp.hstack([images, tall @ new])
        squares, turn = right_spectrum(images, by_svd)
        vectors = jnp.hstack([basis, new]) @ turn
        left = images @ turn[:, :width] * kept_share(safe_sqrt(squares[:width]), threshold)
        return _Outcome(jnp.tensordot(left, vectors[:, :width], (1, 1)), vectors, active(squares))

    return _step(exactly, roughly, last)


def _blank(like: Array) -> Subspace:
    order, no, zero = like.shape[1], jnp.asarray(False), jnp.zeros((), np.int32)
    return Subspace(jnp.zeros((order, widths_for(order)[0]), like.dtype), no, zero, zero, no)


def _step(
    exactly: Callable[[], _Outcome], roughly: Callable[[Array, Array], _Outcome], last: Subspace
) -> tuple[Array, Subspace]:
    """The prox at the last level, and the next level. A batch takes the widest that any needs."""
    widths = widths_for(len(last.vectors))
    level = batch_min(jnp.minimum(last.level, jnp.maximum(len(widths) - last.retreats, 0)))

    def at_width(width: int | None) -> tuple[Array, ...]:
        found = roughly(last.vectors[:, :width], last.from_below) if width else exactly()
        vectors = last.vectors.at[:, : found.vectors.shape[1]].set(found.vectors[:, : widths[0]])
        return found.matrix, vectors, found.active.astype(np.int32), jnp.asarray(found.from_below)

    branches = [functools.partial(at_width, width) for width in (None, *widths)]
    matrix, vectors, active, from_below = jax.lax.switch(level, branches)
    serving, safe = (
        jnp.sum(active <= np.int32(share * np.array(widths)), dtype=np.int32)
        for share in (SETTINGS.full_share, SETTINGS.safe_share)
    )
    # A Ritz step gives twice its width of vectors, which is enough for one level up.
    following = jnp.where(serving < level, level - 1, jnp.maximum(safe, level))
    return matrix, Subspace(vectors, from_below, following, last.retreats, level > 0)


def _rayleigh_ritz(product: LinearMap, basis: Array) -> tuple[Array, Array]:
    """Estimates of a symmetric map's largest eigenvalues and their vectors, twice the width."""
    width, space = basis.shape[1], _restored(basis)
    images = product(space)
    for _ in range(1, SETTINGS.symmetric_blocks):
        new = _new_directions(space, images[:, -width:])
        space, images = jnp.hstack([space, new]), jnp.hstack([images, product(new)])
    values, vectors = lapack.eigh(space.T @ images)
    return values[::-1][: 2 * width], space @ vectors[:, ::-1][:, : 2 * width]


def _restored(basis: Array) -> Array:
    """A nearly orthonormal basis made more so. Or else rounding would pile up."""
    return 1.5 * basis - basis @ (basis.T @ basis) / 2


def _new_directions(space: Array, images: Array) -> Array:
    """An orthonormal basis of what the images add to the space.

    On an invariant subspace nothing is left of them. Noise in their last digit then gives new
    directions. Any more would limit the accuracy in float32.
    """
    sizes = jnp.max(abs(images), axis=0)
    noise = jnp.where(sizes > 0, epsilon(images) * sizes, 1)
    new = images + noise * jnp.roll(probe(images), space.shape[1] // images.shape[1], 0)
    for _ in range(2):
        new = lapack.orthonormal_basis(new - space @ (space.T @ new))
    return new
