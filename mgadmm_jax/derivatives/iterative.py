"""The general route: implicit differentiation of one iteration at its fixed point, by GMRES.

The iteration's own x-step preconditions that system. Its fixed points depend neither on sigma nor
on the proximal metrics, so those stay frozen and no factorisation is differentiated.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ..base.chunks import chunked
from ..base.pytrees import Array, epsilon, full_precision
from ..base.tangents import nonzero_tangents, partial_jvp
from ..iteration.basis import Basis, make_basis
from ..iteration.metrics import IterativeMetric
from ..iteration.updates import iterate
from ..operators.spectrum import LinearMap
from ..problem.model import Coordinates, Model
from ..problem.state import State, state_at
from .converged import Converged
from .krylov import solve_linear


def by_iteration(frozen: Model, at: Converged) -> Callable[[Model], State]:
    """The solution's state as a function of the model, near the `frozen` one."""
    basis = make_basis(frozen, at.options)
    return lambda model: _step(model, basis, at, _fixed_point(model, basis, at))


def _step(model: Model, basis: Basis, at: Converged, point: Coordinates) -> State:
    """One unrelaxed iteration, without backtracking and with accurate inner solves."""
    form = basis.form(model)
    x, y = (dataclasses.replace(side, attempts=0) for side in form.sides)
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
    flat, units, mapped = _scaled_map(basis, at, point)
    push = partial_jvp(lambda m: mapped(m, units * flat), model, nonzero_tangents(tangents[0]))

    def solver(transposed: bool) -> Callable[[Any, Array], Array]:
        solve = chunked(functools.partial(_solve, transposed=transposed), at.profile)
        return lambda _, right: solve(jax.lax.stop_gradient(model), basis, at, right)

    system = _system(model, basis, at, point)
    change = jax.lax.custom_linear_solve(system, push, solver(False), solver(True))
    return point, ravel_pytree(point)[1](change / units)


def _scaled_map(
    basis: Basis, at: Converged, point: Coordinates
) -> tuple[Array, Array, Callable[[Model, Array], Array]]:
    """The point as one vector, its units, and one iteration on such vectors in those units."""
    flat, split = ravel_pytree(point)
    columns = jax.tree.map(
        lambda column, x: at.sigma * column + jnp.zeros_like(x), basis.scaling.columns, point[:2]
    )
    rows = jnp.ones_like(at.state.z) / (at.sigma * basis.scheme.weights)
    units = jnp.sqrt(ravel_pytree((*columns, rows))[0])

    def mapped(model: Model, scaled: Array) -> Array:
        return units * ravel_pytree(_step(model, basis, at, split(scaled / units)).coordinates)[0]

    return flat, units, mapped


def _system(model: Model, basis: Basis, at: Converged, point: Coordinates) -> LinearMap:
    flat, units, mapped = _scaled_map(basis, at, point)
    jacobian = jax.linearize(functools.partial(mapped, model), units * flat)[1]
    # The damping picks one answer where multipliers are not unique.
    return lambda v: (1 + epsilon(flat) ** 0.75) * v - jacobian(v)


def _solve(model: Model, basis: Basis, at: Converged, right: Array, transposed: bool) -> Array:
    """It makes the system again from its arguments, so that a batch can be cut into chunks."""
    system = _system(model, basis, at, at.state.coordinates)
    if not transposed:
        return solve_linear(system, right)
    transpose = jax.linear_transpose(system, right)
    return solve_linear(lambda v: transpose(v)[0], right)


_fixed_point.defjvp(_fixed_point_jvp, symbolic_zeros=True)
