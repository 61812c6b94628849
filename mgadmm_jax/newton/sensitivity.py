"""The solution as a differentiable function of the model, by the implicit function theorem.

In the standard form one vector v stands for both y and z, which a prox splits it into. The KKT
conditions are then equations in (u, v). Their Jacobian is solved with Newton's factorisation, whose
penalty allows dependent rows, and refined until the residual of the true equations is small.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from ..admm.curvature import guess_majorizer
from ..admm.first_sigma import dual_unit
from ..admm.scaling import Scaling, equilibrate
from ..admm.storage import restored
from ..base.batching import any_member
from ..base.chunks import chunked
from ..base.device import Profile
from ..base.pytrees import Array, epsilon, full_precision, largest, pytree, ratio, select
from ..base.reductions import squares, sums
from ..base.tangents import nonzero_tangents, partial_jvp
from ..operators.stacked import extracted
from ..problem.form import Form
from ..problem.model import Model
from ..problem.state import State
from .finisher import natural_penalties
from .linear import HessianAt, NewtonSolver, with_image_curvature
from .standard import Standard, Units

# The penalties that are tried in turn, as powers of the machine precision. A large one is needed
# for rows that are nearly dependent, and a small one for a Hessian that is nearly singular.
# The first is capped by the curvature of f.
PENALTIES = {True: (-0.5, -0.5, -0.75, -0.25, -0.45), False: (-0.15, -0.15, -0.3, -0.45, -0.15)}
# The ridge of each. The last outweighs the rounding of W along a variable that is not unique.
RIDGES = 0.9, 0.9, 0.9, 0.9, 0.45
MOST_REFINEMENTS = {True: 15, False: 25}
CURVATURE_KEPT = 64  # in machine precisions of the penalty
ACCURACY = 0.38
EXACT = 0.7  # a residual of this power of the machine precision is mere rounding
CG_TOLERANCE = 1e-3

Pair = tuple[Array, Array]  # one array like u, and one like v


@pytree
class Linearisation:
    """The equations at their solution. Nothing here carries a derivative."""

    form: Form
    point: Pair
    units: Units
    natural: Array  # the penalty with which v is split
    solver: NewtonSolver
    profile: Profile

    @classmethod
    def at(
        cls, frozen: Model, stored: State, profile: Profile, scaling: Scaling | None
    ) -> "Linearisation":
        form = frozen.form()
        state, problem = restored(form, stored), Standard.of(form)
        x, y = (
            dataclasses.replace(side, guess=guess_majorizer(form, side, at.blocks))
            for side, at in zip(form.sides, state.variables, strict=True)
        )
        curved = dataclasses.replace(form, x=x, y=y)
        scaling = scaling or equilibrate(curved)
        u, slack, z = problem.point(state)
        units = Standard.of(curved).units(scaling, u)
        unit = dual_unit(curved, scaling, state.coordinates[:2])
        natural = natural_penalties(units, slack, z, u, problem.B, unit)[1]
        solver = NewtonSolver.of(problem, profile)
        point = u, z / (natural * units.rows) - problem.B * slack
        return cls(form, point, units, natural, solver, solver.limiting(problem))

    def split(self, problem: Standard, v: Array) -> Pair:
        """A failed member's NaN must not reach the cotangent of a shared matrix."""
        y, z = problem.split(v, self.natural * self.units.rows)
        return y, jnp.where(jnp.isfinite(z), z, 0)

    def state(self, model: Model) -> State:
        """The solution of a model near the frozen one."""
        problem, (u, v) = Standard.of(model.form()), root(model, self)
        return problem.state(u, *self.split(problem, v))

    def equations(self, form: Form, point: Pair) -> Pair:
        """Stationarity and feasibility."""
        problem, (u, v) = Standard.of(form), point
        (y, z), image = self.split(problem, v), problem.K.apply(u)
        (gradient,), image_gradient = problem.form.x.gradients((u,), image)
        feasibility = image + problem.B * y - problem.form.c
        return gradient + problem.K.adjoint(z + image_gradient), feasibility


@jax.custom_jvp
def root(model: Model, about: Linearisation) -> Pair:
    """(u, v) for this model."""
    return about.point


@full_precision
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Pair, Pair]:
    """J dw = -dF/dmodel. J is stated as a function of the model, which gives higher derivatives."""
    model, about = primals
    point = root(model, about)
    push = partial_jvp(
        lambda m: about.equations(m.form(), point), model, nonzero_tangents(tangents[0])
    )
    jacobian = jax.linearize(functools.partial(about.equations, model.form()), point)[1]

    # As one vector, since JAX cannot transpose a solve of which one part is known.
    def halves(flat: Array) -> Pair:
        return flat[: len(point[0])], extracted(flat, len(point[0]), point[1].shape)

    def solver(transposed: bool) -> Callable[[Any, Array], Array]:
        solve = chunked(functools.partial(_solve, transposed=transposed), about.profile)
        return lambda _, right: jnp.concatenate(solve(about, halves(right)))

    change = jax.lax.custom_linear_solve(
        lambda w: jnp.concatenate(jacobian(halves(w))),
        jnp.concatenate(push),
        solver(False),
        solver(True),
    )
    return point, halves(-change)


root.defjvp(_root_jvp, symbolic_zeros=True)


def _solve(about: Linearisation, right: Pair, transposed: bool) -> Pair:
    """The solution of J w = right, or of its transpose. NaN if it fails its check."""
    problem, units, (u, v) = Standard.of(about.form), about.units, about.point
    K, precision, direct = problem.K, epsilon(u), about.solver.direct
    natural, columns = about.natural * units.rows, about.natural * units.columns
    (y, z), hessian, image = about.split(problem, v), HessianAt(problem, units, u), K.apply(u)
    exact = about.solver.system(problem, hessian, v, natural, columns)
    image_curvature = (
        with_image_curvature(problem, exact, image).weights.diagonal - exact.weights.diagonal
    )
    # Forces are measured by the active rows alone, so that no stiff variable or idle row hides one.
    coupling = K.column_squares(exact.weights.diagonal if problem.h.polyhedral else natural)
    forces = 1 / jnp.where(coupling > 0, coupling, columns)
    stiffest = jnp.max(units.curvature * forces)  # over the natural penalty

    # Under a larger boost, z / penalty would vanish in the rounding of y. The factor might then see
    # the other side of a kink, such as that of a cone that is touched with no force.
    of_z, of_y = (problem.h.supported_metric(a * a, jnp.mean) for a in (z / natural, problem.B * y))
    visible = jnp.sqrt(ratio(of_z, of_y, jnp.inf)) / (CURVATURE_KEPT * precision)
    visible = jnp.where(problem.h.equality_rows(), jnp.inf, visible)

    def residual_of(answer: Pair) -> Pair:
        du, second = answer
        change = K.apply(du)
        if transposed:
            dz, rows = second, exact.weighted(change + second / natural) - second
        else:
            dz = exact.weighted(second)
            rows = change - second + dz / natural
        if problem.form.x.of_image.terms:
            dz += image_curvature * change
        return right[0] - hessian.apply(du) - K.adjoint(dz), right[1] - rows

    def with_penalty(number: Array, wanted: Array) -> tuple[Pair, Array]:
        wished = precision ** jnp.asarray(PENALTIES[direct], u.dtype)[number]
        # Beside huge multipliers, such as a heavy slack's, the factor would round f's curvature
        # off. Its corrections would then be so short that they looked like convergence.
        bearable = jnp.maximum(stiffest / (CURVATURE_KEPT * precision), 1)
        boost = jnp.where((stiffest > 0) & (number == 0), jnp.minimum(wished, bearable), wished)
        share = precision ** jnp.asarray(RIDGES, u.dtype)[number]
        boosts = jnp.clip(visible, 1, boost)
        penalty, ridge = boosts * natural, boost / wished * share * columns
        # Under a penalty below that curvature, the multipliers' corrections are short instead.
        pace = boost / (boost + stiffest)
        argument = jnp.where(boosts == 1, v, z / penalty - problem.B * y)
        system = about.solver.system(problem, hessian, argument, penalty, ridge)
        whole = with_image_curvature(problem, system, image)
        factor, gain = about.solver.factorise(whole, CG_TOLERANCE, True), 1 / natural - 1 / penalty

        def correction(first: Array, second: Array) -> tuple[Pair, Array]:
            """The correction for this residual, and the change in the multiplier."""
            if transposed:
                second = second + system.weighted(gain * second)
                du = factor.solve(whole, first + K.adjoint(second))
                dz = system.weighted(K.apply(du)) - second
                return (du, dz), dz
            du = factor.solve(whole, first + K.adjoint(system.weighted(second)))
            rows = K.apply(du) - second
            dz = system.weighted(rows)
            return (du, rows + gain * dz), dz

        def refine(carry: tuple) -> tuple:
            """One correction. With dependent rows z is not unique, and only K'z must settle."""
            answer, going, _, count = carry
            first, second = residual_of(answer)
            step, dz = correction(jnp.where(going, first, jnp.nan), second)
            rows = 1 / natural if transposed else natural
            moved, pushed, noise, left, off, extent, *given = sums(
                squares(step[0], columns),
                squares(K.adjoint(dz), forces),
                squares(dz, 1 / natural),
                squares(first, 1 / columns),
                squares(second, rows),
                squares(answer[0], columns),
                squares(right[0], 1 / columns),
                squares(right[1], rows),
            )
            allowed = precision ** (2 * ACCURACY) * largest(extent, *given)
            # A variable that is not unique drifts with the rounding, while the residuals are zero.
            balanced = largest(left, off) <= precision ** (2 * EXACT) * largest(*given)
            settled = (balanced | (largest(moved, left) <= allowed)) & (
                pushed <= allowed * pace**2 + (1e3 * precision) ** 2 * noise
            )
            answer = select(going & ~(settled & balanced), optax.tree.add(answer, step), answer)
            return (
                answer,
                going & ~settled & jnp.isfinite(moved),
                jnp.where(going, settled, carry[2]),
                count + 1,
            )

        answer, _, settled, _ = jax.lax.while_loop(
            lambda carry: any_member(carry[1]) & (carry[3] < MOST_REFINEMENTS[direct]),
            refine,
            (optax.tree.zeros_like(right), wanted, jnp.asarray(False), 0),
        )
        return answer, settled

    def attempt(carry: tuple) -> tuple:
        answer, wanted, number = carry
        found, settled = with_penalty(number, wanted)
        return select(wanted & settled, found, answer), wanted & ~settled, number + 1

    # A zero cotangent gives zero even where the solve has failed.
    (size,) = sums(jax.tree.map(abs, right))
    blank = jax.tree.map(lambda part: jnp.where(size == 0, part, jnp.nan), right)
    return jax.lax.while_loop(
        lambda carry: any_member(carry[1]) & (carry[2] < len(PENALTIES[direct])),
        attempt,
        (blank, size > 0, 0),
    )[0]
