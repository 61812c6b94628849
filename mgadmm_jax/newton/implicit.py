"""The solution and the objective as differentiable functions, and what a failed solve gives."""

from typing import Any

import jax
import jax.numpy as jnp

from ..admm.scaling import Scaling
from ..admm.storage import read_off
from ..base.device import Profile
from ..base.pytrees import Array, Tree, full_precision, inner, nodes_of, pytree
from ..base.tangents import nonzero_tangents, partial_jvp
from ..operators.matrices import Dense
from ..problem.model import Model
from ..problem.state import State
from ..smooth.quadratic import Quadratic
from .sensitivity import Linearisation, root
from .standard import Standard


@pytree
class Converged:
    """Where a run has ended. Nothing here carries a derivative."""

    profile: Profile
    state: State  # as `admm.storage` keeps it
    valid: Array  # whether the data is
    solved: Array
    scaling: Scaling | None  # if it is known


@jax.custom_jvp
def answer(model: Model, at: Converged) -> tuple[Any, Array]:
    """The solution and the objective, as differentiable functions of the model's data."""
    # Under `vmap` the sum also gives an empty part the batch axis that its derivative will have.
    return jax.tree.map(
        lambda part: part + jnp.where(at.valid, 0, jnp.nan), read_off(model, at.state)
    )


@full_precision
def _answer_jvp(primals: tuple, tangents: tuple) -> tuple[Tree, Tree]:
    model, at = primals
    about = Linearisation.at(jax.lax.stop_gradient(model), at.state, at.profile, at.scaling)

    # Gated on both sides, so that a failed member's NaN reaches no other in either mode.
    changes = nonzero_tangents(tangents[0])
    exempt = _matrices_in(model)
    gated = {k: own if k in exempt else jnp.where(at.solved, own, 0) for k, own in changes.items()}
    slopes = partial_jvp(lambda varied: read_off(varied, about.state(varied)), model, gated)
    if model.objective_sign is not None:
        slopes = slopes[0], model.objective_sign * _slope_of_the_optimum(model, about, gated)
    any_change = sum(map(jnp.sum, changes.values()), jnp.zeros_like(about.natural))

    def marked(slope: Array) -> Array:
        failure = _nan_unless(at.solved, jnp.broadcast_to(any_change, slope.shape))
        return jnp.where(at.solved, slope, 0) + failure

    return answer(model, at), jax.tree.map(marked, slopes)


answer.defjvp(_answer_jvp, symbolic_zeros=True)


def _matrices_in(model: Model) -> set[int]:
    """The leaves that only ever multiply finite numbers, and so need no gate.

    Under `vmap` a gate would give each member a copy of a shared matrix's cotangent.
    """
    x = model.form().x
    hessians = [term.Q for term in nodes_of(x.smooth, Quadratic)]
    matrices = [A.matrix for A in (*x.operators, *hessians) if isinstance(A, Dense)]
    leaves = enumerate(jax.tree.leaves(model))
    return {
        k for k, leaf in leaves if any(leaf is own for own in matrices) and not x.of_image.terms
    }


def _slope_of_the_optimum(model: Model, about: Linearisation, changes: dict[int, Array]) -> Array:
    """The slope of the Lagrangian at a fixed point, which is right even if x is not unique."""
    u, v = root(model, about)
    z = about.split(Standard.of(model.form()), v)[1]

    def lagrangian(varied: Model) -> Array:
        problem = Standard.of(varied.form())
        (y, moved), image = about.split(problem, v), problem.K.apply(u)
        value = problem.form.x.smooth_value((u,), image) + problem.h.cost(y, -problem.B * moved)
        return value + inner(z, image + problem.B * y - problem.form.c)

    return partial_jvp(lagrangian, model, changes)


def _nan_unless(solved: Array, change: Array) -> Array:
    """Zero, or NaN for a failed solve. Its transpose keeps a zero cotangent zero."""
    return jax.lax.custom_linear_solve(
        lambda v: v,
        change,
        solve=lambda _, v: jnp.where(solved, jnp.zeros_like(v), jnp.nan),
        transpose_solve=lambda _, v: jnp.where(solved | (v == 0), jnp.zeros_like(v), jnp.nan),
    )
