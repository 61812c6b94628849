"""The outer method of multipliers: when a subproblem is solved, and the penalties of the next."""

import dataclasses

import jax.numpy as jnp

from ..base.loops import Count, Flag, Real, Scalars
from ..base.pytrees import Array, epsilon, pytree, ratio, select
from ..base.reductions import maxima, norms, squares, sums
from .finisher import Context, Report, natural_penalties


@dataclasses.dataclass(frozen=True)
class NewtonSettings:
    """The constants of the semismooth Newton method. Penalties count in natural ones."""

    polish_below: float = 1e-2  # the error from which polishing is worth a try
    polishing_steps: int = 2  # expected, from a warm start
    cg_tolerance: float = 1e-2
    first_penalty: float = 10.0
    # Beside a curved f it starts lower, since kinks that are stiffer than f block the steps.
    beside_curvature: float = 0.3
    least_penalty: float = 1e-4
    equality_boost: float = 100.0
    first_proximal: float = 1e-3
    # These seven are powers of the machine precision.
    test_cg_tolerance: float = 0.75
    polishing_penalty: float = -0.45
    largest_penalty: float = -0.65
    largest_if_collinear: float = -1.3  # The natural penalty is then that of the least curvature.
    polishing_proximal: float = 0.6
    least_proximal: float = 1.2
    test_proximal: float = 1.5  # It only keeps rounding from looking like a gain.
    # All penalties grow by the first factor after a subproblem of few steps. If the violation is
    # slow to fall, that of the worst row grows by the second.
    growth: float = 5.0
    row_growth: float = 20.0
    few_steps: int = 3
    # So many long steps in one subproblem follow a curved valley, which a smaller penalty widens.
    steps_in_a_valley: int = 5
    long_step: float = 0.3
    # Steps without progress. A solver that is not reliable gets the cost of so many iterations.
    patience: int = 60
    patience_in_iterations: int = 360
    least_patience: int = 15
    polishing_patience: int = 3
    most_failures: int = 5  # of the factorisation, in a row
    # Cones are rescaled once a subproblem with this penalty leaves the violation nearly as it was,
    # or one with its square takes so many steps.
    rescale_from_penalty: float = 1e4
    rescale_after_steps: int = 10
    most_rescalings: int = 8


SETTINGS = NewtonSettings()


@pytree
class Counters(Scalars):
    """The scalars of the present subproblem."""

    polishing: Flag
    natural: Real  # the unit of the penalties
    proximal: Real  # the weight of the proximal term
    steps: Count
    long_steps: Count
    failures: Count
    violation: Real  # the square of the worst row's, when the last subproblem ended
    least_violation: Real
    penalty_at_limit: Flag  # whether larger penalties have stopped helping


@pytree
class Iterate:
    """A point, and the subproblem that it belongs to."""

    u: Array
    y: Array  # with z, the pair about which the next step linearises
    z: Array
    centre: Array  # of the proximal term
    multiplier: Array  # z_k
    penalty: Array  # for each row
    counters: Counters


@dataclasses.dataclass(frozen=True)
class LineStep:
    """What a step along Newton's direction has shown."""

    length: Array
    slope: Array  # at its start: the negative of the squared Newton decrement
    predicted: Array  # the multiplier of the linear model
    rounding: Array  # what the last digits of u and v can add to the slope

    @property
    def broken(self) -> Array:
        """Whether the factorisation has failed."""
        return jnp.isnan(self.slope)


def first_subproblem(context: Context, point: tuple[Array, ...], polishing: Array) -> Iterate:
    """The subproblem about this u, y and z. `polishing` gives it a huge penalty."""
    (u, y, z), problem, units = point, context.problem, context.units
    size_ratio, natural = natural_penalties(units, y, z, u, problem.B, context.unit)
    precision = epsilon(u)
    share = jnp.maximum(SETTINGS.beside_curvature * size_ratio / natural, SETTINGS.least_penalty)
    first = jnp.where(units.balance > 0, share, 1) * SETTINGS.first_penalty
    first *= jnp.where(problem.h.equality_rows(), SETTINGS.equality_boost, 1)
    boost = jnp.where(polishing, precision**SETTINGS.polishing_penalty, first)
    proximal = natural * precision**SETTINGS.polishing_proximal
    proximal += jnp.where(polishing, 0, SETTINGS.first_proximal * size_ratio)
    if context.decrement_test is not None:
        least = natural * precision**SETTINGS.test_proximal
        proximal = jnp.where(context.decrement_test, least, proximal)
    counters = Counters.zeros(u.dtype).replace(
        polishing=polishing,
        natural=natural,
        proximal=proximal,
        violation=jnp.inf,
        least_violation=jnp.inf,
    )
    return Iterate(u, y, z, u, z, (natural * units.rows * boost).astype(u.dtype), counters)


def negligible_proximal(context: Context, u: Array) -> Array:
    """The proximal weight whose force, over the length of u, is the rounding of the gradient."""
    (extent,) = norms(u * jnp.sqrt(context.units.columns))
    return ratio(epsilon(u) * context.unit, extent * (context.unit > 0), jnp.inf)


def next_subproblem(context: Context, at: Iterate, step: LineStep) -> tuple[Iterate, Report]:
    """The next subproblem if the step to this point has solved the present one, and else that."""
    problem, units, old = context.problem, context.units, at.counters

    def precision_to(power: float, if_collinear: float) -> Array | float:
        usual, special = epsilon(at.u) ** power, epsilon(at.u) ** if_collinear
        return usual if context.collinear is None else jnp.where(context.collinear, special, usual)

    moved = at.z - at.multiplier
    violations = units.rows * (moved / at.penalty) ** 2
    violations = problem.h.supported_metric(violations, jnp.mean) if moved.size else violations
    dual_move, primal_move, mismatch, size = sums(
        squares(moved, 1 / at.penalty),
        squares(at.u - at.centre, old.proximal * units.columns),
        squares(at.z - step.predicted, 1 / at.penalty),
        (squares(at.u, old.natural * units.columns), squares(at.z, 1 / at.penalty)),
    )
    unit = old.natural * units.rows
    (violation, level), move = maxima(violations, at.penalty / unit), dual_move + primal_move

    # A subproblem is solved once what it has left to gain is small beside its distance from the
    # last one. A step that begins one need not descend, since it linearises at the last pair.
    long, steps = step.length > SETTINGS.long_step, old.steps + 1
    exact = problem.form.x.traits.quadratic & (step.length == 1) & (mismatch <= move / 100)
    noise = precision_to(1, if_collinear=0.75) * size + step.rounding
    at_rounding = (steps > 1) & (step.length == 0)
    at_rounding |= (steps >= SETTINGS.few_steps) & (-step.slope <= noise)
    solved = ((long & (-step.slope <= move / 4)) | exact | at_rounding) & ~step.broken
    in_a_valley = ~solved & (old.long_steps + long >= SETTINGS.steps_in_a_valley)
    in_a_valley &= not problem.h.polyhedral
    renewed = old.polishing | solved | in_a_valley
    solved &= ~old.polishing

    common = jnp.where(solved & (steps <= SETTINGS.few_steps), SETTINGS.growth, 1)
    slow = solved & (violation > old.violation / 100)
    own = slow * SETTINGS.row_growth * jnp.sqrt(ratio(violations, violation))
    growth = jnp.where(in_a_valley & ~old.polishing, 0.1, jnp.maximum(common, own))
    largest = precision_to(SETTINGS.largest_penalty, SETTINGS.largest_if_collinear)
    penalty = jnp.clip(at.penalty * growth, unit * SETTINGS.least_penalty, unit * largest)

    held_back = solved & (primal_move > dual_move)  # by the proximal term
    proximal = old.proximal / jnp.where(held_back, SETTINGS.row_growth, common)
    least = precision_to(SETTINGS.least_proximal, SETTINGS.test_proximal) * old.natural
    least = jnp.minimum(least, old.proximal)
    if context.decrement_test is not None:
        least = jnp.minimum(least, negligible_proximal(context, at.u))

    progressed = solved & (violation < old.least_violation / 4)
    drags_on = steps % SETTINGS.rescale_after_steps == 0
    limit = SETTINGS.rescale_from_penalty
    counters = old.replace(
        proximal=jnp.where(step.broken, 100 * proximal, jnp.maximum(proximal, least)),
        steps=jnp.where(renewed, 0, steps),
        long_steps=jnp.where(renewed, 0, old.long_steps + long),
        failures=jnp.where(step.broken, old.failures + 1, 0),
        violation=jnp.where(solved, violation, old.violation),
        least_violation=jnp.where(progressed, violation, old.least_violation),
        penalty_at_limit=(slow & (level >= limit)) | (drags_on & (level >= limit**2)),
    )
    report = Report.zeros(at.u.dtype).replace(
        progressed=progressed,
        failed=counters.failures >= SETTINGS.most_failures,
        diverging=solved & (held_back | (violation > old.violation / 2)),
    )
    centre, multiplier = select(renewed, (at.u, at.z), (at.centre, at.multiplier))
    return Iterate(at.u, at.y, at.z, centre, multiplier, penalty, counters), report
