"""Safeguarded Anderson acceleration of type II."""

import jax
import jax.numpy as jnp
import optax

from ..base.pytrees import Array, Tree, epsilon, inner, pytree, select, total
from .fixed_point import Accelerator

MEMORY = 10
# The two histories of a larger problem keep half as many entries.
LARGE = 150_000
# An extrapolated point is dropped if its residual is this many times the last one.
SAFEGUARD = 2.0
RIDGE_POWER = 0.6  # of the machine precision
LARGEST_COEFFICIENTS = 1e4


@pytree
class Anderson(Accelerator):
    """Differences of recent outputs and residuals, in ring buffers, with their inner products."""

    age: Array  # proposals since the restart
    proposed: Tree
    output: Tree
    residual: Tree
    squared_norm: Array
    extrapolated: Array
    output_steps: Tree
    residual_steps: Tree
    gram: Array
    overlaps: Array  # of the residual steps with the residual
    step_norms: Array
    filled: Array

    @classmethod
    def start(cls, like: Tree) -> "Anderson":
        leaves = jax.tree.leaves(like)
        memory = MEMORY if sum(leaf.size for leaf in leaves) < LARGE else MEMORY // 2
        history = jax.tree.map(lambda leaf: jnp.zeros((memory, leaf.size), leaf.dtype), like)
        zeros, vector = optax.tree.zeros_like(like), jnp.zeros(memory, leaves[0].dtype)
        age, no = jnp.zeros((), jnp.int32), jnp.asarray(False)
        tables = jnp.outer(vector, vector), vector, vector, jnp.zeros(memory, bool)
        return cls(age, zeros, zeros, zeros, vector[0], no, history, history, *tables)

    def propose(self, output: Tree, metric: Tree, count: Array) -> tuple[Tree, "Anderson"]:
        residual = optax.tree.sub(output, self.proposed)
        squared_norm = inner(residual, residual, metric)
        worse = ~(squared_norm <= SAFEGUARD**2 * self.squared_norm)
        rejected = self.extrapolated & worse & (self.age >= 2)
        # The first proposal has no known input, and the second no earlier residual.
        usable = (self.age >= 2) & ~rejected & jnp.isfinite(squared_norm)
        steps = optax.tree.sub((output, residual), (self.output, self.residual))
        output_step, residual_step = select(usable, steps, optax.tree.zeros_like(steps))

        slot = count % len(self.filled)
        output_steps = _store(self.output_steps, slot, output_step)
        residual_steps = _store(self.residual_steps, slot, residual_step)
        here = jnp.arange(len(self.filled)) == slot
        filled = (self.filled | here) & usable
        row = _products(residual_steps, jax.tree.map(jnp.multiply, residual_step, metric))
        gram = jnp.where(here[:, None], row, jnp.where(here, row[:, None], self.gram))
        overlaps = jnp.where(here, inner(residual_step, residual, metric), self.overlaps + row)
        step_norms = jnp.where(here, inner(output_step, output_step, metric), self.step_norms)

        coefficients = _least_squares(gram, overlaps, step_norms, filled)
        extrapolated = usable & (jnp.sum(abs(coefficients)) < LARGEST_COEFFICIENTS)
        coefficients = jnp.where(extrapolated, coefficients, 0)
        output = select(rejected, self.output, output)
        proposed = jax.tree.map(
            lambda last, past: last - (coefficients @ past).reshape(last.shape),
            output,
            output_steps,
        )
        # A rejected step returns to the last plain output, whose own input is known.
        age = jnp.where(rejected, 1, jnp.minimum(self.age + 1, 2))
        history = output_steps, residual_steps, gram, overlaps, step_norms, filled
        state = Anderson(age, proposed, output, residual, squared_norm, extrapolated, *history)
        return proposed, state


def _store(history: Tree, slot: Array, entry: Tree) -> Tree:
    return jax.tree.map(
        lambda past, new: jax.lax.dynamic_update_index_in_dim(past, new.ravel(), slot, 0),
        history,
        entry,
    )


def _products(history: Tree, vector: Tree) -> Array:
    pairs = zip(jax.tree.leaves(history), jax.tree.leaves(vector), strict=True)
    return total(past @ leaf.ravel() for past, leaf in pairs)


def _least_squares(gram: Array, overlaps: Array, step_norms: Array, filled: Array) -> Array:
    """The coefficients that minimise the residual, with a ridge.

    The ridge grows with the steps, so a constant residual, as on an infeasible problem, gives plain
    steps instead of wild ones.
    """
    ridge = epsilon(gram) ** RIDGE_POWER * (abs(jnp.diagonal(gram)) + abs(step_norms))
    used = filled & (ridge > 0)
    matrix = jnp.where(used[:, None] & used, gram, 0) + jnp.diag(jnp.where(used, ridge, 1))
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), jnp.where(used, overlaps, 0))
