"""A sparse LDL' factorisation on the host, which JAX itself lacks.

(H + ridge + A'WA) d = g is solved through the quasi-definite matrix
[[H + ridge, A' sqrt(W)], [sqrt(W) A, -I]], which is as sparse as the data. A part G'G of H is not
multiplied out either, nor are the two vectors of each group in W: each adds rows.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from ..base.device import host_or_else
from ..base.pytrees import Array, Data, epsilon, pytree, ratio, static
from ..interpreter.rules import Kernel, Types, rule
from ..operators.operator import Triplets
from ..prox.curvature import RankTwo
from .host import solve_on_host
from .iterative import IterativeSolver
from .system import Factor, LinearSolver, System, on_diagonal

# A group's least pivot, in machine precisions.
ROUNDING = 500
# A derivative's solver is chosen before its device is known.
WITHOUT_A_HOST = IterativeSolver(1e-8, 500)


@pytree
class SparseSolver(LinearSolver):
    """The factors are kept on the host, and found again by their entries."""

    refinements: int = static(default=0)
    remote: bool = static(default=False)  # whether it is called from an accelerator

    def factorise(self, system: System) -> "SparseFactor":
        n, roots = system.zeros.size, jnp.sqrt(system.weights.diagonal).ravel()
        parts, order = _hessian_entries(system, n + roots.size)
        scaled = sum(len(values) for *_, values in parts)
        rows, columns, values = triplets = system.A.triplets()
        ridge = (system.ridge + system.zeros).ravel()
        parts += [(columns, n + rows, values * roots[rows]), on_diagonal(ridge, 0)]
        parts.append(on_diagonal(-jnp.ones_like(roots), n))
        if (groups := system.weights.groups) is not None:
            parts += _group_entries(triplets, groups, n, order)
            order += 2 * groups.count
        rows, columns, values = (jnp.concatenate(part) for part in zip(*parts, strict=True))
        return SparseFactor(jnp.stack([rows, columns]), values, order, scaled, self)


@pytree
class SparseFactor(Factor):
    """The entries of the quasi-definite matrix. The first `scaled` of them belong to H."""

    positions: Array
    values: Array
    order: int = static()
    scaled: int = static()
    solver: SparseSolver

    def solve(self, system: System, right: Array, scale: Data = 1.0, sigma: Data = 1.0) -> Array:
        def iteratively() -> Array:
            return WITHOUT_A_HOST.factorise(system).solve(system, right, scale, sigma)

        return self._on_host(right / sigma, scale / sigma, iteratively)

    def solve_saddle(self, system: System, g: Array, h: Array) -> tuple[Array, Array]:
        """d and A d without forming A'h, whose large entries would drown g."""
        roots = jnp.sqrt(system.weights.diagonal)
        shift = ratio(h, roots)
        right = jnp.concatenate([g, shift])
        d, w = jnp.split(self._on_host(right, 1.0, lambda: right * np.nan), [g.size])
        return d, ratio(w + shift, roots, system.A.apply(d))

    def _on_host(self, right: Array, factor: Data, otherwise: Callable[[], Array]) -> Array:
        """Solve with H times `factor`. If `right` goes on for the rows, so does the answer."""
        host = functools.partial(solve_on_host, self.order, self.scaled, self.solver.refinements)
        arguments = self.positions, self.values, jnp.append(right, jnp.asarray(factor, right.dtype))

        def elsewhere() -> Array:
            if not self.solver.remote:
                return otherwise()
            return _across_devices(host, *arguments).reshape(right.shape)

        # pure_callback copies its arguments, which on a CPU is slow and can deadlock.
        result = jax.ShapeDtypeStruct((right.size,), right.dtype)
        call = buffer_callback(host, result, vmap_method="expand_dims")
        return host_or_else(lambda: call(*arguments).reshape(right.shape), elsewhere)


@rule("buffer_callback")
def _call_directly(types: Types, callback: Any, **_: Any) -> Kernel | None:
    """The interpreter is on the host already."""

    def solve(*buffers: np.ndarray) -> list[np.ndarray]:
        callback(None, result := np.empty(types.shape, types.dtype), *buffers)
        return [result]

    return solve if getattr(callback, "func", None) is solve_on_host else None


def _across_devices(host: Callable[..., None], *arguments: Array) -> Array:
    """The host's answer by a callback that any device can make.

    It may run in a thread with x64 off, where JAX would round float64. So floats go as their bits.
    """
    positions, values, packed = arguments
    dtype, bits = packed.dtype, functools.partial(jax.lax.bitcast_convert_type, new_dtype=np.uint16)

    def solve(positions: Data, *words: Data) -> np.ndarray:
        values, packed = (np.asarray(part).view(dtype)[..., 0] for part in words)
        host(None, result := np.empty_like(packed[:-1]), positions, values, packed)
        return result[:, None].view(np.uint16)

    result = jax.ShapeDtypeStruct((packed.size - 1, dtype.itemsize // 2), np.uint16)
    found = jax.pure_callback(
        solve, result, positions, bits(values), bits(packed), vmap_method="sequential"
    )
    return jax.lax.bitcast_convert_type(found, dtype)


def _hessian_entries(system: System, order: int) -> tuple[list[Triplets], int]:
    """The entries of H, and the order of the matrix with the rows that they add."""
    parts, factor = system.hessian.entries()
    if (rest := system.hessian.unstructured()) is not None:
        parts.append(on_diagonal(rest, 0))
    if factor is None:
        return parts, order
    (rows, columns, values), height = factor.triplets(), factor.shape[0]  # type: ignore[attr-defined]
    parts += [(columns, order + rows, values), on_diagonal(-jnp.ones(height, values.dtype), order)]
    return parts, order + height


def _group_entries(A: Triplets, groups: RankTwo, n: int, order: int) -> list[Triplets]:
    """A steep vector is one more row. A flat one is one more variable, which moves its group."""
    (rows, columns, values), labels, count = A, groups.labels, groups.count

    def within(labels: Array, here: Array, start: int, values: Array) -> Triplets:
        # The host reads the upper triangle alone, so it drops what is put below.
        return jnp.where(labels < 0, 1, here), jnp.where(labels < 0, 0, start + labels), values

    lengths = jax.ops.segment_sum(groups.flat**2, labels, count)
    pivots = jnp.maximum(1 - lengths, 0) + ROUNDING * epsilon(lengths)
    return [
        within(labels[rows], columns, order, values * groups.steep[rows]),
        within(labels, n + jnp.arange(len(labels), dtype=np.int32), order + count, groups.flat),
        on_diagonal(jnp.concatenate([-jnp.ones_like(pivots), pivots]), order),
    ]
