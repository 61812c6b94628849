"""The plan of a solve: all that is decided or computed once, and which helpers take part."""

import dataclasses
import enum

import jax
import jax.numpy as jnp
import numpy as np

from ..admm.cost import entries_of, iteration_cost
from ..admm.setup import Setup, StepKind, make_setup, step_kinds
from ..admm.stages.anderson import Anderson
from ..admm.stages.float32 import Float32
from ..admm.stages.halpern import Halpern
from ..admm.stages.low_rank import LowRank
from ..admm.stages.majorizer_decay import MajorizerDecay
from ..admm.stages.refactorisation import Refactorisation
from ..admm.stages.sigma import Sigma
from ..admm.stages.stage import Chain, chain
from ..admm.subproblems import DiagonalStep, needs_eigenvalues
from ..admm.warm_up import log_det
from ..admm.warm_up.batch import can_warm_up_batch
from ..base.pytrees import Array, nodes_of, pytree, static
from ..linsys.system import LinearSolver
from ..newton.finisher import Finisher
from ..newton.flatness import equation_spacing, looks_collinear, may_level_off
from ..newton.interior import Interior
from ..newton.linear import NewtonSolver
from ..newton.reweighting import Reweighting
from ..newton.semismooth import Semismooth
from ..newton.standard import Standard
from ..operators.factorability import ALWAYS_FACTORISED
from ..operators.matrices import Dense
from ..problem.form import Form
from ..prox.spectral import NuclearNorm
from .read import Inputs

# Newton's method would double the memory of a matrix variable with more entries.
LARGEST_SPECTRAL = 1_000_000
# With this many numbers of dense data for each entry of x and z, Anderson's method is quicker.
DENSE_ROWS = 50
# At kinks, conjugate gradients seldom beat Halpern's iteration. So they count as this much dearer.
CG_AT_KINKS = 50
# A check costs several iterations by products alone, and those number thousands.
LONG_RUN_LOOPS = 25
# Beside a nuclear norm, a step is cheap and Anderson's history would double the memory.
LARGEST_HISTORY = 10_000_000  # entries
SMALL_ITERATION = 50_000  # in a profile's units


class Call(enum.Enum):
    """What is solved at once."""

    SINGLE = enum.auto()
    WARM = enum.auto()  # a single problem with a warm start, in one program
    BATCH = enum.auto()  # whose members share their matrices
    OWN_MATRICES = enum.auto()

    @property
    def batched(self) -> bool:
        return self in (Call.BATCH, Call.OWN_MATRICES)


@dataclasses.dataclass(frozen=True)
class CheckInterval:
    """How far apart the checks of (17) are. Unchecked steps come in inner loops of one length."""

    inner_steps: int
    # A poor first sigma and a good warm start both show at once, so these steps are each checked.
    single_steps: int = 3
    single_within: float | None = None  # tolerances, beyond which only the first of them is
    # There is one more inner loop for so many iterations. A check is then at most a tenth late.
    iterations_per_loop: int = 100
    fewest_loops: int = 1
    most_loops: int = 4

    def inner_loops(self, count: Array, error: Array, tol: Array) -> Array:
        """The inner loops before the next check, after one at this count with this error."""
        single = count < self.single_steps
        if self.single_within is not None:
            single &= error < self.single_within * tol
        wanted = 1 + jax.lax.div(count, np.int32(self.iterations_per_loop))
        return jnp.where(single, 0, jnp.clip(wanted, self.fewest_loops, self.most_loops))


@pytree
class Plan:
    """The set-up of a solve, and the helpers that take part in it."""

    setup: Setup
    stages: Chain
    finishers: tuple[Finisher, ...]  # the special routes that apply, and then Newton's method
    solver: NewtonSolver | None  # of their systems
    spacing: Array | None  # the least angle between equations, if that is known
    collinear: Array | None  # whether the data seems so; None if there is none to show it
    levels_off: bool = static()  # whether f may lack a minimiser, or have a domain
    may_recede: bool = static()  # whether the objective may fall without end along no ray
    log_det_warm_up: bool = static()
    batch_warm_up: bool = static()
    detect: bool = static()  # whether to look for certificates
    checks: CheckInterval = static()
    acceleration_period: int = static()  # the steps for each extrapolation, or 0 without any
    cost: float = static()  # of an iteration
    batched: bool = static()
    verbose: bool = static(default=False)  # whether the traced loop shows its progress

    @property
    def needs_test(self) -> Array | None:
        """Whether a solution needs the decrement test. None if it cannot."""
        return jnp.asarray(True) if self.levels_off else self.collinear

    def for_concrete_data(self) -> "Plan":
        """The plan without the steps for collinear data, unless it has that. They need no trace."""
        return dataclasses.replace(self, collinear=self.collinear or None)


def make_plan(inputs: Inputs, call: Call = Call.SINGLE, verbose: bool = False) -> Plan:
    """Scale and factorise, as OSQP's set-up does, and choose the helpers."""
    options, profile, form = inputs.options, inputs.profile, inputs.model.form()
    x_step = step_kinds(form, options, profile)[0][0]
    float32 = _float32(inputs, form, x_step)
    rough = float32.linear if float32 else None
    call = Call.SINGLE if call is Call.WARM and not (options.adapt and options.scale) else call
    # Where the factor cannot be made once, a Cholesky factor is ten times cheaper than the basis.
    deferred = call is Call.OWN_MATRICES or (call is Call.WARM and form.equations_move)
    known: Plan | None = inputs.prepared
    halpern = _by_halpern(inputs, form, x_step)
    by_products = halpern and x_step is DiagonalStep.LINEARIZED and not needs_eigenvalues(form)
    setup = make_setup(
        inputs.model, options, profile, rough, deferred, known.setup if known else None, by_products
    )
    cost = iteration_cost(form, setup.scheme, profile)

    problem = Standard.of(form)
    solver = _newton_solver(inputs, problem, single=not call.batched)
    confirms = solver is not None and solver.can_confirm
    levels_off = confirms and may_level_off(form)
    warm_up = _warms_up(inputs, form, call)
    grows = form.sigma_grows and options.adapt and options.sigma is None
    checks = _check_interval(inputs, form, call, cost, grows, halpern)
    adapts = options.adapt and bool(form.c.size)
    # The few steps that a warm-up leaves are not worth an accelerator's memory.
    anderson = None if warm_up or halpern else _anderson(inputs, problem, cost, call, checks)
    restarts_move_sigma = adapts and halpern and not isinstance(x_step, LinearSolver)
    stages = chain(
        MajorizerDecay.of(form) if options.adapt else None,
        Sigma(setup.sigma, grows) if adapts and not restarts_move_sigma else None,
        Refactorisation.of(
            setup.scheme, x_step, not call.batched, known.setup.scheme if known else None, profile
        ),
        float32,
        LowRank.of(form) if options.accelerator else None,
        Halpern.of(form, setup.sigma if restarts_move_sigma else None) if halpern else anderson,
    )
    if known and not form.equations_move:
        spacing = known.spacing
    else:
        spacing = equation_spacing(form, setup.scaling, bool(known)) if options.scale else None
    settles = form.always_solvable or form.bounded or (problem.h.polyhedral and not levels_off)
    tuned_batch = call.batched and options.polish and bool(options.accelerator)
    return Plan(
        setup=setup,
        stages=stages,
        finishers=_finishers(problem, solver, cost, call, halpern) if solver else (),
        solver=solver,
        spacing=spacing,
        collinear=known.collinear if known else looks_collinear(form) if confirms else None,
        levels_off=levels_off,
        may_recede=not (settles or inputs.model.solved_through_dual),
        log_det_warm_up=warm_up,
        batch_warm_up=tuned_batch and can_warm_up_batch(form, setup.scheme),
        detect=options.detect and not form.always_solvable,
        checks=checks,
        acceleration_period=anderson.period if anderson else int(halpern),
        cost=cost,
        batched=call.batched,
        verbose=verbose,
    )


def _check_interval(
    inputs: Inputs, form: Form, call: Call, cost: float, grows: bool, halpern: bool
) -> CheckInterval:
    every = inputs.profile.check_every
    length = min(form.check_every or every, every) - 1
    if not (inputs.options.adapt or inputs.options.accelerator):
        return CheckInterval(length, single_steps=0, most_loops=1)
    if call is Call.WARM and (inputs.prepared or form.equations_move) and cost < SMALL_ITERATION:
        # In a control loop sigma is good already, and a check costs ten steps.
        return CheckInterval(length, single_within=10, fewest_loops=2, most_loops=2)
    checks = CheckInterval(
        length, 0 if grows else 1 if call.batched else CheckInterval.single_steps
    )
    return dataclasses.replace(checks, most_loops=LONG_RUN_LOOPS) if halpern else checks


def has_own_float32(inputs: Inputs, form: Form) -> bool:
    """Whether a stage or a warm-up works in float32, or else a finisher ends the run."""
    factorises = _factorises(inputs, Standard.of(form))
    x_step = step_kinds(form, inputs.options, inputs.profile)[0][0]
    has_stage = _float32(inputs, form, x_step) is not None
    return factorises or has_stage or _warms_up(inputs, form, Call.SINGLE)


def _factorises(inputs: Inputs, problem: Standard) -> bool:
    """Whether a finisher will end a slow run by a few factorisations, with no eigenvalues."""
    solver = _newton_solver(inputs, problem)
    return solver is not None and solver.reliable


def _float32(inputs: Inputs, form: Form, x_step: StepKind) -> Float32 | None:
    linearized = x_step is DiagonalStep.LINEARIZED
    return Float32.of(form, inputs.profile) if inputs.options.accelerator and linearized else None


def _by_halpern(inputs: Inputs, form: Form, x_step: StepKind) -> bool:
    """Whether Halpern's iteration wraps (17): by default, where its steps are cheap products."""
    wanted, factorise = inputs.options.accelerator, inputs.profile.factorise
    if wanted != "auto" or not form.extrapolates:
        return wanted == "halpern" and form.extrapolates
    if x_step is not DiagonalStep.LINEARIZED or not form.c.size or needs_eigenvalues(form):
        return False
    dense = sum(A.stored for A in nodes_of((form.x, form.y), Dense))
    is_large = entries_of(form) > ALWAYS_FACTORISED and dense < DENSE_ROWS * entries_of(form)
    return is_large or factorise is False


def _anderson(
    inputs: Inputs, problem: Standard, cost: float, call: Call, checks: CheckInterval
) -> Anderson | None:
    form, options, profile = problem.original, inputs.options, inputs.profile
    if options.accelerator is None or not form.extrapolates:
        return None
    entries = entries_of(form)
    if options.accelerator == "auto" and entries > LARGEST_HISTORY and nodes_of(form, NuclearNorm):
        return None
    # It may still rescue a slow run, unless Newton's method does that more cheaply.
    rescues = Anderson.fits(entries, profile) and not call.batched
    rescues = rescues and (profile.round_trips or not _factorises(inputs, problem))
    wanted = options.accelerator == "anderson" or Anderson.pays(entries, cost, profile) or rescues
    periodic = options.accelerator == "auto" and Anderson.needs_a_period(cost, profile)
    period = max(checks.inner_steps, 1) if periodic else 1
    return Anderson.of(options.rho, form.c.dtype, period) if wanted else None


def _warms_up(inputs: Inputs, form: Form, call: Call) -> bool:
    """Whether the warm-up for -log det may run. It chooses its own sigma and steps."""
    options = inputs.options
    free = options.adapt and options.accelerator == "auto" and options.rho is None
    return free and not call.batched and log_det.applies(form)


def _newton_solver(inputs: Inputs, problem: Standard, single: bool = True) -> NewtonSolver | None:
    """The solver of Newton's systems, or None if there is no second phase."""
    if not inputs.options.polish:
        return None
    solver = NewtonSolver.of(problem, inputs.profile, single)
    return None if solver.spectral and problem.original.c.size > LARGEST_SPECTRAL else solver


def _finishers(
    problem: Standard, solver: NewtonSolver, cost: float, call: Call, halpern: bool
) -> tuple[Finisher, ...]:
    """The special routes that apply, and then the general one."""
    step_cost = solver.step_cost(problem, cost)
    if halpern and not solver.direct and problem.h.polyhedral:
        step_cost *= CG_AT_KINKS
    finishers = (
        None if call.batched else Reweighting.of(problem, solver),
        Interior(solver, step_cost) if Interior.applies(problem, solver, call.batched) else None,
        Semismooth.of(solver, step_cost, call.batched, call is Call.WARM),
    )
    return tuple(finisher for finisher in finishers if finisher)
