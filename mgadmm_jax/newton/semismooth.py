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
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..base.batching import when
from ..base.pytrees import Array, Data, epsilon, packed, pytree, ratio, select, static
from ..base.reductions import maxima, norms, squares, sums
from .finisher import Descent, Finisher, Proposal, Setting, natural_penalties, wait_before
from .line_search import LONGEST, line_search
from .linear import HessianAt, NewtonSolver, with_image_curvature
from .rescaling import Rescaling, curved_cones, rebalanced
from .standard import Standard, Units

EXPECTED_STEPS = {"dense": 12, "sparse": 20, "grid": 30, "iterative": 30}
CG_TOLERANCE = 1e-2
# Penalties count in units of the natural one. As powers of the machine precision: that of
# polishing, the largest, and the proximal weight of polishing.
POLISHING_PENALTY = -0.45
LARGEST_PENALTY = -0.65
LARGEST_IF_COLLINEAR = -1.3  # The natural penalty is then that of the least curvature.
POLISHING_PROXIMAL = 0.6
LEAST_PROXIMAL = 1.2
TESTING_PROXIMAL = 1.5  # That of the decrement test only keeps rounding from looking like a gain.
POLISHING_BELOW = 1e-2  # the error from which it is worth a try
POLISHING_STEPS = 2  # expected, from a warm start
FIRST_PENALTY = 10.0
# Beside a curved f it starts lower, since kinks that are stiffer than f block the steps.
BESIDE_CURVATURE = 0.3
LEAST_PENALTY = 1e-4
EQUALITY_BOOST = 100.0
FIRST_PROXIMAL = 1e-3
# All penalties grow by the first factor after a quick subproblem. If the violation is slow to fall,
# that of the worst row grows by the second.
GROWTH = 5.0
ROW_GROWTH = 20.0
QUICK = 3
# This many long steps in one subproblem follow a curved valley, which a smaller penalty widens.
CREEPING = 5
LONG_STEP = 0.3
PATIENCE = 60
# Other solvers than the reliable ones may stall for about this many iterations of (17).
PATIENCE_IN_ITERATIONS = 360
LEAST_PATIENCE = 15
POLISHING_PATIENCE = 3
MOST_FAILURES = 5
# Cones are rescaled once a subproblem with this penalty leaves the violation nearly as it was, or
# one with its square drags on.
STRAINED_FROM = 1e4
PATIENCE_WITH_A_FRAME = 10
MOST_RESCALINGS = 8


class _Numbers(NamedTuple):
    polishing: Array  # 1 or 0
    natural: Array  # the unit of the penalties
    proximal: Array
    steps: Array  # in this subproblem
    long_steps: Array
    failures: Array  # of the factorisation, in a row
    violation: Array  # the square of the worst row's, when the last subproblem ended
    least_violation: Array


@pytree
class _Frame:
    """The coordinates in which a cone program is being solved."""

    rescaling: Rescaling
    units: Units
    changes: Array
    strained: Array  # whether the last step has asked for better ones


@pytree
class _Iterate:
    u: Array
    y: Array  # with z, the pair about which the next step linearises
    z: Array
    centre: Array
    multiplier: Array  # z_k
    penalty: Array
    numbers: Array
    frame: _Frame | None = None


@pytree
class Semismooth(Finisher):
    """Each attempt starts afresh from the best point, and has more patience than the one before."""

    solver: NewtonSolver
    step_cost: int = static()
    cost: int = static()
    wait: int = static()
    batched: bool = static()
    polishing_cost: int = static(default=0)

    @classmethod
    def of(
        cls, solver: NewtonSolver, step_cost: int, batched: bool, early: bool = False
    ) -> "Semismooth":
        cost = 0 if batched and solver.kind == "dense" else EXPECTED_STEPS[solver.kind] * step_cost
        # Conjugate gradients often end well before the count that their cost assumes.
        wait = cost // 10 if solver.kind == "iterative" else wait_before(cost)
        return cls(solver, step_cost, cost, wait, batched, early * POLISHING_STEPS * step_cost)

    def start(self, setting: Setting, point: tuple[Array, Array, Array]) -> _Iterate:
        iterate = self._begun(setting, setting.units, point, True)
        if curved_cones(setting.problem) is None:
            return iterate
        none = jnp.zeros((), jnp.int32)
        return dataclasses.replace(
            iterate, frame=_Frame(Rescaling.none(iterate.z), setting.units, none, none > 0)
        )

    def resume(self, setting: Setting, iterate: _Iterate, diverging: Array) -> _Iterate:
        cones = curved_cones(setting.problem)
        if cones is None or iterate.frame is None:
            return iterate
        frame, point = iterate.frame, (iterate.u, iterate.y, iterate.z)

        def rescaled() -> _Iterate:
            after, units = rebalanced(setting.problem, setting.units, cones, frame.rescaling, point)
            moved = iterate.u, *after.inside(*frame.rescaling.outside(iterate.y, iterate.z))
            begun = self._begun(setting, units, moved, False)
            begun = dataclasses.replace(
                begun, frame=_Frame(after, units, frame.changes + 1, ~frame.strained)
            )
            return select(jnp.any(after.logs != frame.rescaling.logs), begun, iterate)

        return when(frame.strained & diverging, rescaled, iterate)

    def _begun(
        self, setting: Setting, units: Units, point: tuple[Array, ...], may_polish: bool
    ) -> _Iterate:
        (u, y, z), problem = point, setting.problem
        ratio_of_sizes, natural = natural_penalties(
            units, y, z, u, problem.B, setting.unit * may_polish
        )
        # A batch and a warm start polish before they are near, and so get a second chance.
        hasty, near = self.batched or self.polishing_cost > 0, setting.error < POLISHING_BELOW
        polishing = ((setting.attempts == 0) & hasty) | ((setting.attempts == int(hasty)) & near)
        polishing &= may_polish and self.solver.direct
        polishing &= setting.testing is None or ~setting.testing
        share = jnp.maximum(BESIDE_CURVATURE * ratio_of_sizes / natural, LEAST_PENALTY)
        share = jnp.where(units.balance > 0, share, 1)
        first = share * FIRST_PENALTY * jnp.where(problem.h.equality_rows(), EQUALITY_BOOST, 1)
        penalty = (
            natural * units.rows * jnp.where(polishing, epsilon(u) ** POLISHING_PENALTY, first)
        )
        proximal = natural * epsilon(u) ** POLISHING_PROXIMAL
        proximal += jnp.where(polishing, 0, FIRST_PROXIMAL * ratio_of_sizes)
        if setting.testing is not None:
            proximal = jnp.where(
                setting.testing, natural * epsilon(u) ** TESTING_PROXIMAL, proximal
            )
        zero = jnp.zeros_like(natural)
        numbers = _Numbers(
            zero + polishing, natural, proximal, zero, zero, zero, *[zero + jnp.inf] * 2
        )
        return _Iterate(u, y, z, u, z, penalty.astype(u.dtype), packed(*numbers))

    def step(self, setting: Setting, iterate: _Iterate) -> Proposal:
        original, given, frame = setting.problem, setting.units, iterate.frame
        if frame is not None:
            setting = dataclasses.replace(
                setting, problem=frame.rescaling.problem(original), units=frame.units
            )
        problem, units, numbers = setting.problem, setting.units, _Numbers(*iterate.numbers)
        K, B, smooth = problem.K, problem.B, problem.form.x
        polishing, penalty = numbers.polishing > 0, iterate.penalty
        ridge = numbers.proximal * units.columns
        if setting.testing is not None:  # Far out, even the least weight would hide a slow descent.
            lowered = jnp.minimum(ridge, _lost_in_rounding(setting, iterate.u) * units.columns)
            ridge = jnp.where(setting.testing, lowered, ridge)

        hessian, image = HessianAt(problem, units, iterate.u, setting.hessian), K.apply(iterate.u)
        system = self.solver.system(
            problem, hessian, iterate.z / penalty - B * iterate.y, penalty, ridge
        )
        residual = (
            image - problem.form.c + B * iterate.y + (iterate.multiplier - iterate.z) / penalty
        )
        force = iterate.z + system.weighted(residual)
        gradient = hessian.gradient + ridge * (iterate.u - iterate.centre)
        right = -gradient - K.adjoint(force + _image_gradient(problem, image))
        whole = with_image_curvature(problem, system, image)
        factor = self.solver.factorise(whole, CG_TOLERANCE, few_rows=True)
        # NaN spares the host a factorisation.
        direction = factor.solve(whole, jnp.where(setting.wanted, right, jnp.nan))
        if setting.collinear is not None and self.solver.direct:
            sharpened = functools.partial(self.solver.sharpened, whole, factor, ridge, right)
            direction = when(setting.collinear & setting.wanted, sharpened, direction)
        change = K.apply(direction)
        v = image - problem.form.c + iterate.multiplier / penalty

        def slope_at(length: Array) -> tuple[Array, tuple[Array, Array]]:
            y, z = problem.split(v + length * change, penalty)
            if smooth.smooth.traits.quadratic:
                value, slopes = 0.0, gradient + length * slope_change
            else:
                value, slopes = jax.value_and_grad(hessian.block.smooth.value)(
                    iterate.u + length * direction
                )
                slopes += ridge * (iterate.u - iterate.centre + length * direction)
            rows = z + _image_gradient(problem, image + length * change)
            return sums((slopes * direction, rows * change))[0] + 0 * value, (y, z)

        slope_change = (
            hessian.apply(direction) + ridge * direction if smooth.smooth.traits.quadratic else 0
        )
        length, slope, (y, z) = line_search(
            slope_at, (iterate.y, iterate.z), setting.wanted & ~polishing, v
        )
        broken = jnp.isnan(slope)

        # The linear model's multiplier is free of the rounding and the curvature that a large
        # penalty magnifies. A prox at the natural penalty puts its pair back on the graph.
        linear = force + length * system.weighted(change)
        moderate = numbers.natural * units.rows
        pair = problem.split(v + length * change + linear * (1 / moderate - 1 / penalty), moderate)
        u = jnp.where(broken, iterate.u, iterate.u + length * direction)
        y, z = select(polishing, pair, select(broken, (iterate.y, iterate.z), (y, z)))

        moved = dataclasses.replace(iterate, u=u, y=y, z=z)
        (size,) = sums((squares(u, units.curvature), squares(v, penalty) * (z != 0)))
        step = _Step(length, slope, linear, broken, epsilon(u) ** 2 * size)
        following, outcome = _reviewed(setting, moved, step)
        descent = None if setting.testing is None else _descent(setting, moved, step, direction)
        dz = z - iterate.multiplier
        if frame is not None:
            pair, dz = frame.rescaling.outside(*pair), frame.rescaling.forward.adjoint(dz)
            strained = outcome.strained & (frame.changes < MOST_RESCALINGS)
            following = dataclasses.replace(
                following, frame=dataclasses.replace(frame, strained=strained)
            )
        extent = sums(squares(u, given.columns), squares(pair[1], 1 / given.rows))
        affordable = max(PATIENCE_IN_ITERATIONS // self.step_cost, LEAST_PATIENCE)
        patience = PATIENCE if self.solver.reliable else min(affordable, PATIENCE)
        return Proposal(
            following,
            original.state(u, *pair),
            patience=jnp.where(
                polishing, POLISHING_PATIENCE, patience * jnp.maximum(setting.attempts, 1)
            ),
            progressed=outcome.progressed,
            failed=outcome.failed,
            drift=(u - iterate.centre, dz),
            extent=(jnp.sqrt(extent[0]), jnp.sqrt(extent[1])),
            diverging=outcome.diverging,
            descent=descent,
        )


def _lost_in_rounding(setting: Setting, u: Array) -> Array:
    """The proximal weight whose force, over the length of u, is the rounding of the gradient."""
    (extent,) = norms(u * jnp.sqrt(setting.units.columns))
    return ratio(epsilon(u) * setting.unit, extent * (setting.unit > 0), jnp.inf)


def _image_gradient(problem: Standard, image: Array) -> Array | float:
    term = problem.form.x.of_image
    return jax.grad(term.value)(image) if term.terms else 0.0


class _Step(NamedTuple):
    length: Array
    slope: Array  # at its start: the negative of the squared Newton decrement
    linear: Array  # the multiplier that the linear model has predicted
    broken: Array
    rounding: Array  # what the last digits of u and v can add to the slope


class _Outcome(NamedTuple):
    progressed: Array
    diverging: Array
    failed: Array
    strained: Array


def _if_collinear(setting: Setting, then: float, otherwise: float) -> Data:
    return otherwise if setting.collinear is None else jnp.where(setting.collinear, then, otherwise)


def _descent(setting: Setting, at: _Iterate, step: _Step, direction: Array) -> Descent:
    problem, units = setting.problem, setting.units
    size, mismatch, move = sums(
        squares(direction, units.columns),
        squares(at.z - step.linear, 1 / at.penalty),
        squares(at.z - at.multiplier, 1 / at.penalty),
    )
    smooth = problem.form.x.smooth_value((at.u,), problem.K.apply(at.u))
    return Descent(
        objective=smooth + problem.h.cost(at.y, -problem.B * at.z),
        decrement=jnp.where(step.slope < 0, -step.slope, 0),
        size=jnp.where(step.broken, 0, jnp.sqrt(size)),
        length=jnp.where(step.broken, 0, step.length),
        levels_off=(-step.slope > 100 * step.rounding)
        & (step.length > 1)
        & (step.length < LONGEST),
        settled=mismatch <= epsilon(move) ** 0.5 * move + 1e4 * step.rounding,
    )


def _reviewed(setting: Setting, at: _Iterate, step: _Step) -> tuple[_Iterate, _Outcome]:
    """The next subproblem, if this one is solved well enough."""
    problem, units, numbers = setting.problem, setting.units, _Numbers(*at.numbers)
    polishing, precision = numbers.polishing > 0, epsilon(at.u)
    moved = at.z - at.multiplier
    violations = units.rows * (moved / at.penalty) ** 2
    violations = problem.h.supported_metric(violations, jnp.mean) if moved.size else violations
    dual_move, primal_move, mismatch, size = sums(
        squares(moved, 1 / at.penalty),
        squares(at.u - at.centre, numbers.proximal * units.columns),
        squares(at.z - step.linear, 1 / at.penalty),
        (squares(at.u, numbers.natural * units.columns), squares(at.z, 1 / at.penalty)),
    )
    (violation,), move = maxima(violations), dual_move + primal_move

    # A subproblem is solved once what it has left to gain is small beside its distance from the
    # last one. A step that begins one need not descend, since it linearises at the last pair.
    long, steps = step.length > LONG_STEP, numbers.steps + 1
    exact = problem.form.x.traits.quadratic & (step.length == 1) & (mismatch <= move / 100)
    at_rounding = (steps > 1) & (step.length == 0)
    noise = _if_collinear(setting, precision**0.75, precision)
    at_rounding |= (steps >= QUICK) & (-step.slope <= noise * size + step.rounding)
    solved = ((long & (-step.slope <= move / 4)) | exact | at_rounding) & ~step.broken
    creeping = ~solved & (numbers.long_steps + long >= CREEPING) & (not problem.h.polyhedral)
    renewed, solved = polishing | solved | creeping, solved & ~polishing

    common = jnp.where(solved & (steps <= QUICK), GROWTH, 1)
    slow = solved & (violation > numbers.violation / 100)
    growth = jnp.maximum(common, slow * ROW_GROWTH * jnp.sqrt(ratio(violations, violation)))
    unit = numbers.natural * units.rows
    penalty = at.penalty * jnp.where(creeping & ~polishing, 0.1, growth)
    largest = _if_collinear(setting, precision**LARGEST_IF_COLLINEAR, precision**LARGEST_PENALTY)
    penalty = jnp.clip(penalty, unit * LEAST_PENALTY, unit * largest)
    held_back = solved & (primal_move > dual_move)
    proximal = numbers.proximal / jnp.where(held_back, ROW_GROWTH, common)
    least = _if_collinear(setting, precision**TESTING_PROXIMAL, precision**LEAST_PROXIMAL)
    least = jnp.minimum(least * numbers.natural, numbers.proximal)
    if setting.testing is not None:
        least = jnp.minimum(least, _lost_in_rounding(setting, at.u))
    proximal = jnp.where(step.broken, 100 * proximal, jnp.maximum(proximal, least))

    progressed = solved & (violation < numbers.least_violation / 4)
    following = numbers._replace(
        proximal=proximal,
        steps=jnp.where(renewed, 0, steps),
        long_steps=jnp.where(renewed, 0, numbers.long_steps + long),
        failures=jnp.where(step.broken, numbers.failures + 1, 0),
        violation=jnp.where(solved, violation, numbers.violation),
        least_violation=jnp.where(progressed, violation, numbers.least_violation),
    )
    centre, multiplier = select(renewed, (at.u, at.z), (at.centre, at.multiplier))
    diverging = solved & (held_back | (violation > numbers.violation / 2))
    (level,) = maxima(at.penalty / unit)
    strained = (slow & (level >= STRAINED_FROM)) | (
        (steps % PATIENCE_WITH_A_FRAME == 0) & (level >= STRAINED_FROM**2)
    )
    diverging |= strained & (at.frame is not None)
    outcome = _Outcome(progressed, diverging, following.failures >= MOST_FAILURES, strained)
    return _Iterate(at.u, at.y, at.z, centre, multiplier, penalty, packed(*following)), outcome
