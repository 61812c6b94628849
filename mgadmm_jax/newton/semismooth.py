"""Semismooth Newton steps on the proximal augmented Lagrangian, for any f and any prox.

With y minimised out, a subproblem is a smooth convex function of u, whose gradient is

    grad f(u) + K'z(u) + proximal (u - centre)

where z(u) = penalty (v + B y) and v = K u - c + z_k / penalty.
Here y is a prox of v. Each step linearises z about a pair (y, z), solves with H + K'WK, and
searches along the direction. Once a subproblem is solved, z_k and the centre move and the
penalties grow.

Near a solution the safeguards only cost steps. So a first attempt polishes: it takes full steps at
a huge penalty. Where the terms are piecewise linear, that is a solve on the guessed active set.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from ..base.batching import when
from ..base.pytrees import Array, epsilon, pytree, select, static
from ..base.reductions import squares, sums
from ..linsys.iterative import IterativeSolver
from .finisher import Context, Descent, Finisher, Proposal, wait_before
from .line_search import LONGEST, line_search
from .linear import HessianAt, NewtonSolver, with_image_curvature
from .rescaling import Rescaling, curved_cones, rebalanced
from .standard import Standard, Units
from .subproblem import (
    SETTINGS,
    Iterate,
    LineStep,
    first_subproblem,
    negligible_proximal,
    next_subproblem,
)


@pytree
class _Frame:
    """The coordinates in which a cone program is being solved."""

    rescaling: Rescaling
    units: Units
    changes: Array


_Carried = tuple[Iterate, _Frame | None]


@pytree
class Semismooth(Finisher):
    """The general method. Each attempt starts afresh, with more patience than the one before."""

    solver: NewtonSolver
    step_cost: int = static()
    cost: int = static()
    wait: int = static()
    polish_early: bool = static()
    polishing_cost: int = static(default=0)

    @classmethod
    def of(cls, solver: NewtonSolver, step_cost: int, batched: bool, warm: bool) -> "Semismooth":
        """The method for a batch, or for a single problem, which may have a `warm` start."""
        expected_steps = 12 if solver.dense else 20 if solver.direct else 30
        cost = 0 if batched and solver.dense else solver.attempt_cost(expected_steps, step_cost)
        # Conjugate gradients often end well before the count that their cost assumes.
        wait = cost // 10 if isinstance(solver.linear, IterativeSolver) else wait_before(cost)
        early = warm and solver.dense  # A warm start nearly knows the active set.
        polishing_cost = early * SETTINGS.polishing_steps * step_cost
        return cls(solver, step_cost, cost, wait, batched or early, polishing_cost)

    def start(self, context: Context, point: tuple[Array, Array, Array]) -> _Carried:
        iterate = first_subproblem(context, point, self._should_polish(context))
        if curved_cones(context.problem) is None:
            return iterate, None
        return iterate, _Frame(Rescaling.none(iterate.z), context.units, jnp.zeros((), jnp.int32))

    def _should_polish(self, context: Context) -> Array:
        """Whether to solve the KKT system on the guessed active set."""
        near_solution = context.error < SETTINGS.polish_below
        wanted = (context.attempts == 0) & near_solution
        if self.polish_early:  # Batches and warm starts get one try beforehand.
            wanted = (context.attempts == 0) | ((context.attempts == 1) & near_solution)
        if context.decrement_test is not None:
            wanted &= ~context.decrement_test
        return wanted & self.solver.direct

    def step(self, context: Context, iterate: _Carried) -> Proposal:
        (at, frame), inner = iterate, context
        if frame is not None:
            due = at.counters.penalty_at_limit & (frame.changes < SETTINGS.most_rescalings)
            rescaled = functools.partial(_rescaled, context, at, frame)
            at, frame = when(due & context.suspect, rescaled, (at, frame))
            problem = frame.rescaling.problem(context.problem)
            inner = dataclasses.replace(context, problem=problem, units=frame.units)
        moved, pair, step, direction = self._newton_step(inner, at)
        following, report = next_subproblem(inner, moved, step)
        if context.decrement_test is not None:
            report = report.replace(descent=_descent(inner, moved, step, direction))
        dz = moved.z - at.multiplier
        if frame is not None:
            pair, dz = frame.rescaling.outside(*pair), frame.rescaling.forward.adjoint(dz)
            report = report.replace(
                diverging=report.diverging | following.counters.penalty_at_limit
            )
        units = context.units
        primal, dual = sums(squares(moved.u, units.columns), squares(pair[1], 1 / units.rows))
        report = report.replace(
            patience=self._patience(context, at.counters.polishing),
            primal_extent=jnp.sqrt(primal),
            dual_extent=jnp.sqrt(dual),
        )
        state = context.problem.state(moved.u, *pair)
        return Proposal((following, frame), state, report, drift=(moved.u - at.centre, dz))

    def _patience(self, context: Context, polishing: Array) -> Array:
        affordable = max(SETTINGS.patience_in_iterations // self.step_cost, SETTINGS.least_patience)
        steps = SETTINGS.patience if self.solver.reliable else min(affordable, SETTINGS.patience)
        steps_now = steps * jnp.maximum(context.attempts, 1)
        return jnp.where(polishing, SETTINGS.polishing_patience, steps_now)

    def _newton_step(
        self, context: Context, at: Iterate
    ) -> tuple[Iterate, tuple[Array, Array], LineStep, Array]:
        """The next point of the subproblem, the y and z to report, the step and its direction."""
        problem, units, penalty = context.problem, context.units, at.penalty
        K, B, c, smooth = problem.K, problem.B, problem.form.c, problem.form.x.smooth
        proximal, polishing = at.counters.proximal, at.counters.polishing
        if context.decrement_test is not None:  # Far out, any weight would hide a slow descent.
            lowered = jnp.minimum(proximal, negligible_proximal(context, at.u))
            proximal = jnp.where(context.decrement_test, lowered, proximal)
        ridge = proximal * units.columns

        hessian, image = HessianAt(problem, units, at.u, context.hessian), K.apply(at.u)
        system = self.solver.system(problem, hessian, at.z / penalty - B * at.y, penalty, ridge)
        force = at.z + system.weighted(image - c + B * at.y + (at.multiplier - at.z) / penalty)
        gradient = hessian.gradient + ridge * (at.u - at.centre)
        right = -gradient - K.adjoint(force + _image_gradient(problem, image))
        whole = with_image_curvature(problem, system, image)
        factor = self.solver.factorise(whole, SETTINGS.cg_tolerance, few_rows=True)
        # NaN spares the host a factorisation.
        direction = factor.solve(whole, jnp.where(context.active, right, jnp.nan))
        if context.collinear is not None and self.solver.direct:
            sharpened = functools.partial(self.solver.sharpened, whole, factor, ridge, right)
            direction = when(context.collinear & context.active, sharpened, direction)
        elif context.decrement_test is not None and not self.solver.direct:
            # A loose tolerance would pass over just the flat directions that the test is about.
            thorough = self.solver.factorise(whole, epsilon(right) ** SETTINGS.test_cg_tolerance)
            wanted = context.decrement_test & context.active
            direction = when(wanted, functools.partial(thorough.solve, whole, right), direction)
        change, v = K.apply(direction), image - c + at.multiplier / penalty
        curved = hessian.apply(direction) + ridge * direction if smooth.traits.quadratic else 0

        def slope_at(length: Array) -> tuple[Array, tuple[Array, Array]]:
            y, z = problem.split(v + length * change, penalty)
            if smooth.traits.quadratic:
                value, slopes = 0.0, gradient + length * curved
            else:
                u = at.u + length * direction
                value, slopes = jax.value_and_grad(hessian.block.smooth.value)(u)
                slopes += ridge * (at.u - at.centre + length * direction)
            rows = z + _image_gradient(problem, image + length * change)
            return sums((slopes * direction, rows * change))[0] + 0 * value, (y, z)

        length, slope, found = line_search(slope_at, (at.y, at.z), context.active & ~polishing, v)
        broken = jnp.isnan(slope)

        # The linear model's multiplier is free of the rounding and the curvature that a large
        # penalty magnifies. A prox at the natural penalty puts its pair back on the graph.
        predicted = force + length * system.weighted(change)
        moderate = at.counters.natural * units.rows
        shift = predicted * (1 / moderate - 1 / penalty)
        pair = problem.split(v + length * change + shift, moderate)
        u = jnp.where(broken, at.u, at.u + length * direction)
        y, z = select(polishing, pair, select(broken, (at.y, at.z), found))
        (size,) = sums((squares(u, units.curvature), squares(v, penalty) * (z != 0)))
        step = LineStep(length, slope, predicted, epsilon(u) ** 2 * size)
        return dataclasses.replace(at, u=u, y=y, z=z), pair, step, direction


def _rescaled(context: Context, at: Iterate, frame: _Frame) -> tuple[Iterate, _Frame]:
    """A fresh start in coordinates that suit the point, unless those are the present ones."""
    cones, point = curved_cones(context.problem), (at.u, at.y, at.z)
    assert cones is not None
    after, units = rebalanced(context.problem, context.units, cones, frame.rescaling, point)
    moved = at.u, *after.inside(*frame.rescaling.outside(at.y, at.z))
    inner = dataclasses.replace(context, units=units, unit=0 * context.unit)
    fresh = first_subproblem(inner, moved, jnp.asarray(False))
    changed = jnp.any(after.logs != frame.rescaling.logs)
    return select(changed, (fresh, _Frame(after, units, frame.changes + 1)), (at, frame))


def _image_gradient(problem: Standard, image: Array) -> Array | float:
    term = problem.form.x.of_image
    return jax.grad(term.value)(image) if term.terms else 0.0


def _descent(context: Context, at: Iterate, step: LineStep, direction: Array) -> Descent:
    problem, units = context.problem, context.units
    size, mismatch, move = sums(
        squares(direction, units.columns),
        squares(at.z - step.predicted, 1 / at.penalty),
        squares(at.z - at.multiplier, 1 / at.penalty),
    )
    smooth = problem.form.x.smooth_value((at.u,), problem.K.apply(at.u))
    beyond_the_full_step = (step.length > 1) & (step.length < LONGEST)
    return Descent(
        objective=smooth + problem.h.cost(at.y, -problem.B * at.z),
        decrement=jnp.where(step.slope < 0, -step.slope, 0),
        size=jnp.where(step.broken, 0, jnp.sqrt(size)),
        length=jnp.where(step.broken, 0, step.length),
        levels_off=beyond_the_full_step & (-step.slope > 100 * step.rounding),
        settled=mismatch <= epsilon(move) ** 0.5 * move + 1e4 * step.rounding,
    )
