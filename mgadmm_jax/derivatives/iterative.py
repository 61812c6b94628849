"""The general route: implicit differentiation of one iteration at its fixed point, by GMRES.

The iteration's own x-step preconditions that system. Its fixed points depend neither on sigma nor
on the proximal metrics, so those stay frozen and no factorisation is differentiated.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ..base.pytrees import Array, epsilon, full_precision
from ..base.tangents import nonzero_tangents, partial_jvp
from ..iteration.basis import Basis, make_basis
from ..iteration.metrics import IterativeMetric
from ..iteration.updates import iterate
from ..problem.form import State, state_at
from ..problem.model import Coordinates, Model
from .converged import Converged
from .krylov import solve_linear


def by_iteration(frozen: Model, at: Converged) -> Callable[[Model], State]:
    """The solution's state as a function of the model, near the `frozen` one."""
    basis = make_basis(frozen, at.options)
    return lambda model: _step(model, basis, at, _fixed_point(model, basis, at))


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
