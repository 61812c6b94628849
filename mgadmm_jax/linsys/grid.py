"""Systems that the FFT or the DCT makes diagonal: those of convolutions and gradients."""

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Data, Shape, pytree, static, total
from ..operators.grids import Filter, Gradient
from ..operators.operator import Operator
from ..operators.structured import Gram
from ..problem.form import Grid
from ..problem.structure import factors_of
from ..smooth.parts import parts_of
from .system import Factor, LinearSolver, System, ridge_share


@pytree
class GridSolver(LinearSolver):
    """Solves by a transform, with a bound on the matrix: each block of rows has one weight."""

    def factorise(self, system: System) -> "Spectrum":
        block, diagonal = system.hessian.block, system.hessian.unstructured()
        grid, zero = block.side.grid, jnp.zeros((), block.form.c.dtype)
        assert grid is not None

        def gram(operator: Operator, weights: Data) -> list[Array]:
            return [
                w * _eigenvalues(K, grid, zero) for K, w in factors_of(operator, weights + zero)
            ]

        curvatures = [] if diagonal is None else [jnp.max(diagonal)]
        bounded = block.side.bounds_curvature
        for part in () if bounded else parts_of(block.side.smooth, block.zeros.shape):
            if isinstance(part.operator, Gram):
                curvatures += gram(part.operator.F, part.weight)
            elif part.operator is not None:
                curvatures.append(part.weight * jnp.max(zero + part.operator.diagonal))
        curvature = total([zero, *curvatures])
        coupling = total([jnp.max(zero + system.ridge), *gram(system.A, system.weights.diagonal)])
        # A frequency that neither holds, as a constant under differences, gets a proximal term.
        floor = ridge_share(zero) * jnp.where(jnp.any(coupling), jnp.mean(coupling), 1)
        loose = curvature <= ridge_share(zero) * jnp.mean(curvature)
        coupling = jnp.where(loose, jnp.maximum(coupling, floor), coupling)
        return Spectrum(curvature, coupling, grid)


@pytree
class Spectrum(Factor):
    """The eigenvalues of H and of A'WA, or bounds on them."""

    curvature: Array
    coupling: Array
    grid: Grid = static()

    def solve(self, system: System, right: Array, scale: Data = 1.0, sigma: Data = 1.0) -> Array:
        spectrum = scale * self.curvature + sigma * self.coupling
        image = right.reshape(self.grid.shape)
        if self.grid.periodic:
            solved = jnp.fft.irfftn(jnp.fft.rfftn(image) / spectrum, self.grid.shape)
        else:
            solved = divided(image, spectrum)
        return solved.reshape(right.shape)


def _eigenvalues(operator: Operator, grid: Grid, like: Array) -> Array:
    """The eigenvalues of K'K, in the order of the transform."""
    if isinstance(operator, Filter):
        return jnp.sum(operator.response**2, axis=-1)
    if not isinstance(operator, Gradient):
        return jnp.max(like + operator.diagonal**2)
    *leading, last = grid.shape
    waves = np.ix_(*map(np.fft.fftfreq, leading), np.fft.rfftfreq(last))
    return total(
        jnp.asarray(4 * np.sin(np.pi * k) ** 2, like.dtype)
        for k in (waves if grid.periodic else cosine_frequencies(grid.shape))
    )


def cosine_frequencies(shape: Shape) -> list[np.ndarray]:
    """In cycles an entry, along each axis, in the layout that `divided` wants its spectrum in."""
    *leading, last = shape
    half = np.arange(last // 2 + 1)
    waves = np.ix_(*(np.arange(n) / (2 * n) for n in leading), half / (2 * last))
    return [*(k[None] for k in waves[:-1]), np.stack([waves[-1], 0.5 - waves[-1]])]


def divided(x: Array, spectrum: Array) -> Array:
    """The inverse DCT-II of that of x over the spectrum. x has three axes at most.

    jax.scipy.fft takes five times as long. This is Makhoul's reordering: the even entries in order
    and then the odd ones backwards, whose FFT holds each cosine beside that of the mirrored
    frequency.
    """
    shape, leading = x.shape, range(x.ndim - 1)
    orders = [np.concatenate([np.arange(0, n, 2), np.arange(1, n, 2)[::-1]]) for n in shape]
    v = jnp.fft.rfftn(_permuted(x, orders))
    turns = [
        jnp.asarray(np.exp(-0.5j * np.pi * k / n), v.dtype)
        for k, n in zip(np.ix_(*map(np.arange, v.shape)), shape, strict=True)
    ]
    for axis in leading:
        v = (turns[axis] * v + turns[axis].conj() * _mirrored(v, axis)) / 2
    v, spectrum = turns[-1] * v, jnp.broadcast_to(spectrum, (2, *v.shape))
    v = turns[-1].conj() * jax.lax.complex(v.real / spectrum[0], v.imag / spectrum[1])
    for axis in leading:
        beyond_first = jax.lax.broadcasted_iota(np.int32, v.shape, axis) > 0
        v = turns[axis].conj() * (v - 1j * jnp.where(beyond_first, _mirrored(v, axis), 0))
    return _permuted(jnp.fft.irfftn(v, shape), list(map(np.argsort, orders)))


def _mirrored(v: Array, axis: int) -> Array:
    """Entry k becomes entry -k."""
    return _taken(v, -np.arange(v.shape[axis]) % v.shape[axis], axis)


def _permuted(x: Array, orders: list[np.ndarray]) -> Array:
    for axis, order in enumerate(orders):
        x = _taken(x, order, axis)
    return x


def _taken(x: Array, order: np.ndarray, axis: int) -> Array:
    index = (slice(None),) * axis + (order.astype(np.int32),)
    return x.at[index].get(mode="promise_in_bounds", unique_indices=True)
