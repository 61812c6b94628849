"""The route for piecewise linear terms: the finisher's equations, and its factorisation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from ..base.batching import any_member
from ..base.chunks import chunked
from ..base.device import Profile
from ..base.pytrees import Array, epsilon, full_precision, pytree, select
from ..base.reductions import squares, sums
from ..base.tangents import nonzero_tangents, partial_jvp
from ..iteration.curvature import guess_majorizer
from ..iteration.first_sigma import dual_unit, first_sigma
from ..iteration.scaling import equilibrate
from ..iteration.storage import restored
from ..phases.newton_system import NewtonSystem
from ..phases.pieces import Conditions, Pieces, Triple
from ..problem.model import Model
from ..problem.state import State
from .converged import Converged

MOST_REFINEMENTS = 40
# Powers of the machine precision: where refinement stops, and what is still an answer.
GOAL = 0.5
ACCEPTABLE = 0.3


@pytree
class _Linearisation:
    """The equations at their solution."""

    system: NewtonSystem
    conditions: Conditions
    point: Triple
    profile: Profile

    def of(self, model: Model) -> Conditions:
        return dataclasses.replace(self.conditions, form=model.form())


def by_factorisation(frozen: Model, at: Converged) -> Callable[[Model], State] | None:
    """The solution's state as a function of the model, or None if this route does not apply."""
    form = frozen.form()
    system = NewtonSystem.of(form, at.profile, certain=True)
    if (
        system is None
        or system.kind == "iterative"
        or (form.y.shapes and np.ndim(form.y.operators[0].diagonal))
    ):
        return None  # A B of several entries may have zeros.
    origin = at.state.x.blocks, at.state.y.blocks
    guess = guess_majorizer(form, form.x, origin[0])
    curved = dataclasses.replace(form, x=dataclasses.replace(form.x, guess=guess))
    scaling = equilibrate(curved)
    # The run's last sigma may be extreme, if no row or every row is active.
    sigma = first_sigma(curved, scaling, dual_unit(curved, scaling, frozen.cold_start(form)[:2]))
    conditions = Conditions.of(form, scaling, sigma)
    about = _Linearisation(
        system,
        conditions,
        conditions.unknowns(restored(form, at.state)),
        system.limiting(at.profile, form),
    )
    return lambda model: about.of(model).state(_root(model, about))


def _equations(conditions: Conditions, point: Triple) -> Triple:
    return conditions.residuals(point.x, conditions.split(point), point.copy is not None)


@jax.custom_jvp
def _root(model: Model, about: _Linearisation) -> Triple:
    return about.point


@full_precision
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Triple, Triple]:
    """J dw = -dF/dmodel. J is stated as a function of the model, which gives higher derivatives."""
    model, about = primals
    point = _root(model, about)
    push = partial_jvp(
        lambda m: _equations(about.of(m), point), model, nonzero_tangents(tangents[0])
    )
    jacobian = jax.linearize(functools.partial(_equations, about.of(model)), point)[1]
    flat, split = ravel_pytree(push)  # JAX cannot transpose a solve of which one part is known.

    def solver(transposed: bool) -> Callable[[Any, Array], Array]:
        solve = chunked(functools.partial(_solve, transposed=transposed), about.profile)
        return lambda _, right: _flat(solve(about, split(right)))

    change = jax.lax.custom_linear_solve(
        lambda v: _flat(jacobian(split(v))), flat, solver(False), solver(True)
    )
    return point, split(-change)


_root.defjvp(_root_jvp, symbolic_zeros=True)


def _flat(parts: Triple) -> Array:
    return ravel_pytree(parts)[0]


@pytree
class _Refinement:
    answer: Triple
    moved: Array  # the squared length of the last correction
    settled: Array
    going: Array
    count: Array


def _solve(about: _Linearisation, right: Triple, transposed: bool) -> Triple:
    """By refinement. NaN, not a wrong answer, if x does not settle.

    With dependent active rows the multipliers are not unique, and only x is asked to settle.
    """
    conditions, point = about.conditions, about.point
    maps = [
        jax.linearize(functools.partial(_equations, conditions), point)[1],
        Pieces.at(conditions, point).newton(about.system),
    ]
    rows, columns = conditions.row_penalty, conditions.copy_penalty
    copy = None if point.copy is None else columns
    weights = Triple(columns, rows, copy)
    if transposed:
        maps = [lambda v, f=f: jax.linear_transpose(f, point)(v)[0] for f in maps]  # type: ignore[misc]
        weights = Triple(columns, 1 / rows, None if copy is None else 1 / copy)
    jacobian, newton = maps

    def refine(at: _Refinement) -> _Refinement:
        step = newton(optax.tree.sub(right, jacobian(at.answer)))
        answer = optax.tree.add(at.answer, step)
        moved, moved_x, size = sums(
            squares(step, weights), squares(step.x, columns), squares(answer, weights)
        )
        precision = epsilon(size) ** 2
        settled = moved_x <= precision**ACCEPTABLE * size
        going = (moved > precision**GOAL * size) & ~(settled & (moved > at.moved / 2))
        following = select(at.going, _Refinement(answer, moved, settled, going, at.count), at)
        return dataclasses.replace(following, count=at.count + 1)

    yes, far = jnp.asarray(True), jnp.full((), jnp.inf, point.x.dtype)
    first = _Refinement(optax.tree.zeros_like(right), far, yes, yes, jnp.zeros((), jnp.int32))
    last = jax.lax.while_loop(
        lambda at: any_member(at.going) & (at.count < MOST_REFINEMENTS), refine, first
    )
    return jax.tree.map(lambda part: jnp.where(last.settled, part, jnp.nan), last.answer)
