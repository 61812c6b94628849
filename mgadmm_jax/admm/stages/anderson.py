"""Safeguarded Anderson acceleration of type II."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ...base import lapack
from ...base.device import Profile, host_or_else
from ...base.pytrees import Array, Data, Tree, diagonal_of, epsilon, pytree, select, total
from ...base.reductions import products, squares, sums
from .fixed_point import Accelerator, Evaluation

MEMORY = 10
# The two histories of a larger problem keep half as many entries.
LARGE = 150_000
# An extrapolated point is dropped if its residual is this many times the last one.
SAFEGUARD = 2.0
RIDGE_POWER = 0.6  # of the machine precision
LARGEST_COEFFICIENTS = 1e4
RHO = 1.1  # Extrapolation already does what over-relaxation would.
# A step has about this many kernels, and this cost for each entry of x and z.
KERNELS = 20
PER_ENTRY = 80
# It saves about 0.4 of the iterations, so it pays if it adds less than this share to each.
BREAK_EVEN = 0.6


@pytree
class _History:
    """Differences of recent outputs and residuals, in ring buffers, with their inner products."""

    output: Tree
    residual: Tree
    squared_norm: Array
    extrapolated: Array
    output_steps: Tree
    residual_steps: Tree
    gram: Array
    overlaps: Array  # of the residual steps with the residual
    step_norms: Array  # zero in an empty slot
    slot: Array


@pytree
class Anderson(Accelerator):
    """The combination of recent outputs whose residuals combine to the least."""

    rho: Data

    @classmethod
    def of(cls, rho: Data, dtype: Data) -> "Anderson":
        return cls(jnp.asarray(RHO if rho is None else rho, dtype))

    @staticmethod
    def pays(entries: int, cost: float, profile: Profile) -> bool:
        """Whether it saves time on an ordinary run, whose iterations have this cost."""
        return PER_ENTRY * entries + KERNELS * profile.launch < BREAK_EVEN * cost

    @staticmethod
    def fits(entries: int, profile: Profile) -> bool:
        """Whether its history stays in the cache. It is then worth having on a slow run."""
        return 2 * MEMORY * entries < profile.cache

    def blank(self, like: Tree) -> _History:
        leaves = jax.tree.leaves(like)
        depth = MEMORY if sum(leaf.size for leaf in leaves) < LARGE else MEMORY // 2
        past = jax.tree.map(lambda leaf: jnp.zeros((depth, leaf.size), leaf.dtype), like)
        vector = jnp.zeros(depth, leaves[0].dtype)
        return _History(
            output=like,
            residual=like,
            squared_norm=vector[0],
            extrapolated=jnp.asarray(False),
            output_steps=past,
            residual_steps=past,
            gram=jnp.outer(vector, vector),
            overlaps=vector,
            step_norms=vector,
            slot=jnp.zeros((), jnp.int32),
        )

    def propose(self, at: Evaluation, history: _History) -> tuple[Tree, Array, _History]:
        output_step, residual_step = optax.tree.sub(
            (at.output, at.residual), (history.output, history.residual)
        )
        weighted = products(at.metric, residual_step)
        squared_norm, step_norm, overlap = sums(
            squares(at.residual, at.metric),
            squares(output_step, at.metric),
            products(weighted, at.residual),
        )
        worse = ~(squared_norm <= SAFEGUARD**2 * history.squared_norm)
        # The first proposal has no known input, and the second no earlier residual.
        rejected = history.extrapolated & worse & (at.age >= 2)
        usable = (at.age >= 2) & ~rejected & jnp.isfinite(squared_norm)

        def store(past: Array, step: Array) -> Array:
            entry = jnp.where(usable, step, 0).ravel()
            return jax.lax.dynamic_update_index_in_dim(past, entry, history.slot, 0)

        output_steps = jax.tree.map(store, history.output_steps, output_step)
        residual_steps = jax.tree.map(store, history.residual_steps, residual_step)
        here = jnp.arange(len(history.gram)) == history.slot
        row = total(
            jax.tree.leaves(
                jax.tree.map(lambda past, v: past @ v.ravel(), residual_steps, weighted)
            )
        )
        overlaps = jnp.where(here, overlap, history.overlaps + row)
        gram = jnp.where(here[:, None], row, jnp.where(here, row[:, None], history.gram))
        step_norms = jnp.where(usable, jnp.where(here, step_norm, history.step_norms), 0)

        coefficients = least_squares(gram, overlaps, step_norms, step_norms != 0)
        extrapolated = usable & (jnp.sum(abs(coefficients)) < LARGEST_COEFFICIENTS)
        coefficients = jnp.where(extrapolated, coefficients, 0)
        output = select(rejected, history.output, at.output)
        proposed = jax.tree.map(
            lambda last, past: last - (coefficients @ past).reshape(last.shape),
            output,
            output_steps,
        )
        history = _History(
            output=output,
            residual=at.residual,
            squared_norm=squared_norm,
            extrapolated=extrapolated,
            output_steps=output_steps,
            residual_steps=residual_steps,
            gram=gram,
            overlaps=overlaps,
            step_norms=step_norms,
            slot=jax.lax.rem(history.slot + 1, np.int32(len(gram))),
        )
        # A rejected step returns to the last plain output, whose own input is known.
        return proposed, jnp.where(rejected, 1, jnp.minimum(at.age + 1, 2)), history


def least_squares(gram: Array, overlaps: Array, step_norms: Array, filled: Array) -> Array:
    """The coefficients that minimise the residual, with a ridge.

    The ridge grows with the steps, so a constant residual, as on an infeasible problem, gives plain
    steps instead of wild ones.
    """
    ridge = epsilon(gram) ** RIDGE_POWER * (abs(diagonal_of(gram)) + abs(step_norms))
    used = filled & (ridge > 0)
    matrix = jnp.where(used[:, None] & used, gram, 0) + jnp.diag(jnp.where(used, ridge, 1))
    right = jnp.where(used, overlaps, 0)
    return host_or_else(lambda: _by_cholesky(matrix, right), lambda: eliminated(matrix, right))


def _by_cholesky(matrix: Array, right: Array) -> Array:
    return lapack.cholesky_solve(lapack.cholesky(matrix), right)


def eliminated(matrix: Array, right: Array) -> Array:
    """The solution of a small definite system by Gauss-Jordan steps, which a GPU fuses."""

    table = jnp.column_stack([matrix, right])
    for k in range(len(right)):
        row = table[k] / table[k, k]
        table = jnp.where(np.arange(len(right))[:, None] == k, row, table - table[:, k, None] * row)
    return table[:, -1]
