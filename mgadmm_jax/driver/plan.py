"""The plan of a solve: all that is decided or computed once, and which helpers take part."""

import dataclasses
import enum

import numpy as np

from ..admm.cost import entries_of, iteration_cost
from ..admm.setup import Setup, make_setup, step_kinds
from ..admm.stages.anderson import Anderson
from ..admm.stages.check_interval import SINGLE_STEPS, CheckInterval, SparseCheckInterval
from ..admm.stages.continuation import Continuation
from ..admm.stages.float32 import Float32
from ..admm.stages.halpern import Halpern
from ..admm.stages.majorizer_decay import MajorizerDecay
from ..admm.stages.periodic_anderson import PeriodicAnderson
from ..admm.stages.refactorisation import Refactorisation
from ..admm.stages.sigma import Sigma
from ..admm.stages.stage import Chain, Stage, chain
from ..admm.stages.surrogate import Surrogate
from ..admm.stages.unrolling import Unrolling
from ..admm.warm_up.batch import can_warm_up_batch
from ..admm.warm_up.log_det import LogDetWarmUp
from ..base.device import Profile
from ..base.pytrees import Data, pytree, static
from ..newton.finisher import Finisher
from ..newton.flatness import equation_spacing, looks_collinear, may_level_off
from ..newton.interior import Interior
from ..newton.linear import NewtonSolver
from ..newton.reweighting import Reweighting
from ..newton.semismooth import Semismooth
from ..newton.standard import Standard
from ..problem.form import Form
from .read import Inputs

# Newton's method would double the memory of a matrix variable with more entries.
LARGEST_SPECTRAL = 1_000_000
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


@pytree
class Plan:
    setup: Setup
    stages: Chain
    finishers: tuple[Finisher, ...]  # the special routes that apply, and then Newton's method
    solver: NewtonSolver | None  # of their systems
    spacing: Data  # the least angle between equations, if that is known
    collinear: Data  # whether the data seems so; None if there is none to show it
    doubt: Data  # whether a solution needs the decrement test; None if it cannot
    log_det_warm_up: LogDetWarmUp | None
    levels_off: bool = static()  # whether f may lack a minimiser, or have a domain
    may_recede: bool = static()  # whether the objective may fall without end along no ray
    batch_warm_up: bool = static()
    detect: bool = static()  # whether to look for certificates
    stride: int = static()  # the unchecked steps that one static loop takes
    cost: float = static()  # of an iteration
    batched: bool = static()

    @property
    def polishes_early(self) -> bool:
        return any(finisher.polishing_cost for finisher in self.finishers)

    def without_idle_doubts(self) -> "Plan":
        """For concrete data, so that a check that is not needed is not traced either."""
        return dataclasses.replace(self, collinear=self.collinear or None, doubt=self.doubt or None)


def make_plan(inputs: Inputs, call: Call = Call.SINGLE) -> Plan:
    options, profile, form = inputs.options, inputs.profile, inputs.model.form()
    float32 = _float32(inputs, form)
    rough = float32.linear if float32 else None
    call = Call.SINGLE if call is Call.WARM and not (options.adapt and options.scale) else call
    # Where the factor cannot be made once, a Cholesky factor is ten times cheaper than the basis.
    deferred = call is Call.OWN_MATRICES or (call is Call.WARM and form.equations_move)
    known: Plan | None = inputs.prepared
    setup = make_setup(
        inputs.model, options, profile, rough, deferred, known.setup if known else None
    )
    cost = iteration_cost(form, setup.scheme, profile)

    problem = Standard.of(form)
    solver = _newton_solver(inputs, problem)
    confirms = solver is not None and solver.can_confirm
    levels_off = confirms and may_level_off(form)
    collinear = known.collinear if known else looks_collinear(form) if confirms else None
    finishers = _finishers(inputs, problem, solver, cost, call) if solver else ()
    warm_up = _warm_up(inputs, form, call)
    grows = form.sigma_grows and options.adapt and options.sigma is None
    sigma = Sigma(setup.sigma) if options.adapt and form.c.size else None
    checks = CheckInterval(0 if grows else 1 if call.batched else SINGLE_STEPS)
    if call is Call.WARM and (known or form.equations_move) and cost < SMALL_ITERATION:
        checks = SparseCheckInterval(SINGLE_STEPS, inputs.tol)
    stages = chain(
        checks if options.adapt or options.accelerator else None,
        MajorizerDecay.of(form) if options.adapt else None,
        Continuation(sigma) if sigma and grows else sigma,
        Refactorisation.of(
            setup.scheme, not call.batched, known.setup.scheme if known else None, profile
        ),
        float32,
        Surrogate.of(form) if options.accelerator and form.extrapolates and not warm_up else None,
        Unrolling.of(form) if profile.round_trips else None,
        # The few steps that a warm-up leaves are not worth an accelerator's memory.
        None if warm_up else _accelerator(inputs, problem, cost, call),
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
        finishers=finishers,
        solver=solver,
        spacing=spacing,
        collinear=collinear,
        doubt=np.True_ if levels_off else collinear,
        levels_off=levels_off,
        may_recede=not (settles or inputs.model.solved_through_dual),
        log_det_warm_up=warm_up,
        batch_warm_up=tuned_batch and can_warm_up_batch(form, setup.scheme),
        detect=options.detect and not form.always_solvable,
        stride=_stride(form, profile),
        cost=cost,
        batched=call.batched,
    )


def has_own_float32(inputs: Inputs, form: Form) -> bool:
    """Whether a stage or a warm-up works in float32, or else a finisher ends the run."""
    factorises = _factorises(inputs, Standard.of(form))
    return bool(factorises or _float32(inputs, form) or _warm_up(inputs, form, Call.SINGLE))


def _factorises(inputs: Inputs, problem: Standard) -> bool:
    """Whether a finisher will end a slow run by a few factorisations, with no eigenvalues."""
    solver = _newton_solver(inputs, problem)
    return solver is not None and solver.reliable


def _float32(inputs: Inputs, form: Form) -> Float32 | None:
    kind = step_kinds(form, inputs.options, inputs.profile)[0][0]
    linearized = isinstance(kind, str) and kind == "linearized"
    return Float32.of(form, inputs.profile) if inputs.options.accelerator and linearized else None


def _stride(form: Form, profile: Profile) -> int:
    return min(form.check_every or profile.check_every, profile.check_every) - 1


def _accelerator(inputs: Inputs, problem: Standard, cost: float, call: Call) -> Stage | None:
    form, options, profile = problem.original, inputs.options, inputs.profile
    if options.accelerator is None or not form.extrapolates:
        return None
    if options.accelerator == "halpern":
        return Halpern.of(form)
    anderson: Stage = Anderson.of(options.rho, form.c.dtype)
    if options.accelerator == "anderson":
        return anderson
    if profile.round_trips and PeriodicAnderson.pays(cost, profile):
        anderson = PeriodicAnderson.of(options.rho, form.c.dtype, _stride(form, profile))
    if Anderson.pays(entries_of(form), cost, profile):
        return anderson
    # It may still rescue a slow run, unless Newton's method does that more cheaply.
    affordable = Anderson.fits(entries_of(form), profile) and not call.batched
    return (
        anderson
        if affordable and (profile.round_trips or not _factorises(inputs, problem))
        else None
    )


def _warm_up(inputs: Inputs, form: Form, call: Call) -> LogDetWarmUp | None:
    """It takes most of a run from the loop, and chooses its own sigma and steps."""
    options = inputs.options
    free = options.adapt and options.accelerator == "auto" and options.rho is None
    return LogDetWarmUp.of(form, inputs.profile) if free and not call.batched else None


def _newton_solver(inputs: Inputs, problem: Standard) -> NewtonSolver | None:
    """None if there is no second phase."""
    if not inputs.options.polish:
        return None
    solver = NewtonSolver.of(problem, inputs.profile)
    return None if solver.spectral and problem.original.c.size > LARGEST_SPECTRAL else solver


def _finishers(
    inputs: Inputs, problem: Standard, solver: NewtonSolver, cost: float, call: Call
) -> tuple[Finisher, ...]:
    """The special routes that apply, and then the general one."""
    step_cost = solver.step_cost(problem, cost, inputs.profile)
    # A warm start nearly knows the active set.
    early = call is Call.WARM and solver.kind == "dense"
    finishers = (
        None if call.batched else Reweighting.of(problem, solver),
        Interior(solver, step_cost) if Interior.applies(problem, solver, call.batched) else None,
        Semismooth.of(solver, step_cost, call.batched, early),
    )
    return tuple(finisher for finisher in finishers if finisher)
