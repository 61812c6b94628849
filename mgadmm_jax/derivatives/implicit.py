"""Derivatives of the solution, by implicit differentiation of one iteration at its fixed point.

The fixed points of (17) do not depend on sigma or on the proximal metrics, so those stay frozen and
no factorisation is differentiated.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ..base.pytrees import Array, Tree, epsilon, full_precision, pytree
from ..base.tangents import nonzero_tangents, partial_jvp
from ..iteration.basis import Basis, Options, make_basis
from ..iteration.metrics import IterativeMetric
from ..iteration.storage import read_off
from ..iteration.updates import iterate
from ..problem.form import State, state_at
from ..problem.model import Coordinates, Model
from .krylov import solve_linear


@pytree
class Converged:
    """Where a run has ended. Nothing here carries a derivative."""

    options: Options
    state: State  # as `iteration.storage` keeps it
    sigma: Array
    solved: Array


@jax.custom_jvp
def answer(model: Model, at: Converged) -> tuple[Any, Array]:
    """The solution and the objective, as differentiable functions of the model's data."""
    return read_off(model, at.state)


@full_precision
def _answer_jvp(primals: tuple, tangents: tuple) -> tuple[Tree, Tree]:
    model, at = primals
    basis = make_basis(jax.lax.stop_gradient(model), at.options)

    def through_fixed_point(varied: Model) -> tuple[Any, Array]:
        return read_off(varied, _step(varied, basis, at, _fixed_point(varied, basis, at)))

    # Gated on both sides, so that a failed member's NaN reaches no other in either mode.
    changes = nonzero_tangents(tangents[0])
    gated = {index: jnp.where(at.solved, change, 0) for index, change in changes.items()}
    slopes = partial_jvp(through_fixed_point, model, gated)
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


def _step(model: Model, basis: Basis, at: Converged, point: Coordinates) -> State:
    """One unrelaxed iteration, without backtracking and with accurate inner solves."""
    form = basis.form(model)
    x, y = (dataclasses.replace(side, backtracks=False) for side in form.sides)
    form = dataclasses.replace(form, x=x, y=y)

    def is_iterative(node: Any) -> bool:
        return isinstance(node, IterativeMetric)

    def tightened(node: Any) -> Any:
        tolerance = epsilon(at.sigma) ** 0.8
        return dataclasses.replace(node, tolerance=tolerance) if is_iterative(node) else node

    scheme = jax.tree.map(tightened, basis.scheme, is_leaf=is_iterative)
    scheme = dataclasses.replace(scheme, rho=1.0, tau=None)
    state = state_at(form, *point).with_stiffness(at.state.x.stiffness, at.state.y.stiffness)
    return iterate(form, scheme, state, at.sigma)


@jax.custom_jvp
def _fixed_point(model: Model, basis: Basis, at: Converged) -> Coordinates:
    return at.state.coordinates


@full_precision
def _fixed_point_jvp(primals: tuple, tangents: tuple) -> tuple[Coordinates, Coordinates]:
    """dw = (I - dT/dw)^-1 dT/dmodel, in the units of the scaled problem."""
    model, basis, at = primals
    point = _fixed_point(model, basis, at)
    flat, split = ravel_pytree(point)
    squares = jax.tree.map(
        lambda column, x: at.sigma * column + 0 * x, basis.scaling.columns, point[:2]
    )
    rows = jnp.ones_like(at.state.z) / (at.sigma * basis.scheme.weights)
    units = jnp.sqrt(ravel_pytree((*squares, rows))[0])

    def mapped(model: Model, scaled: Array) -> Array:
        return units * ravel_pytree(_step(model, basis, at, split(scaled / units)).coordinates)[0]

    push = partial_jvp(lambda m: mapped(m, units * flat), model, nonzero_tangents(tangents[0]))
    jacobian = jax.linearize(lambda scaled: mapped(model, scaled), units * flat)[1]
    # The damping picks one answer where multipliers are not unique.
    damping = epsilon(flat) ** 0.75
    change = jax.lax.custom_linear_solve(
        lambda v: (1 + damping) * v - jacobian(v), push, solve_linear, solve_linear
    )
    return point, split(change / units)


_fixed_point.defjvp(_fixed_point_jvp, symbolic_zeros=True)
