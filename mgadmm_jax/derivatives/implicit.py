"""The solution and the objective as differentiable functions, and what a failed solve gives."""

from typing import Any

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, Tree, full_precision
from ..base.tangents import nonzero_tangents, partial_jvp
from ..iteration.storage import read_off
from ..problem.model import Model
from .converged import Converged
from .direct import by_factorisation
from .iterative import by_iteration


@jax.custom_jvp
def answer(model: Model, at: Converged) -> tuple[Any, Array]:
    """The solution and the objective, as differentiable functions of the model's data."""
    return read_off(model, at.state)


@full_precision
def _answer_jvp(primals: tuple, tangents: tuple) -> tuple[Tree, Tree]:
    model, at = primals
    frozen = jax.lax.stop_gradient(model)
    state_of = by_factorisation(frozen, at) or by_iteration(frozen, at)

    # Gated on both sides, so that a failed member's NaN reaches no other in either mode.
    changes = nonzero_tangents(tangents[0])
    gated = {index: jnp.where(at.solved, change, 0) for index, change in changes.items()}
    slopes = partial_jvp(lambda varied: read_off(varied, state_of(varied)), model, gated)
    any_change = sum(map(jnp.sum, changes.values()), jnp.zeros_like(at.sigma))

    def marked(slope: Array) -> Array:
        failure = _nan_unless(at.solved, jnp.broadcast_to(any_change, slope.shape))
        return jnp.where(at.solved, slope, 0) + failure

    return answer(model, at), jax.tree.map(marked, slopes)


answer.defjvp(_answer_jvp, symbolic_zeros=True)


def _nan_unless(solved: Array, change: Array) -> Array:
    """Zero, or NaN for a failed solve. Its transpose keeps a zero cotangent zero."""
    return jax.lax.custom_linear_solve(
        lambda v: v,
        change,
        solve=lambda _, v: jnp.where(solved, jnp.zeros_like(v), jnp.nan),
        transpose_solve=lambda _, v: jnp.where(solved | (v == 0), jnp.zeros_like(v), jnp.nan),
    )
