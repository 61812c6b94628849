"""The plan of a solve: all that is decided or computed once, and which helpers take part."""

import dataclasses
import enum
from typing import Any

import jax
import numpy as np

from ..base.device import Profile
from ..base.pytrees import pytree, static
from ..iteration.basis import Basis, make_basis, step_kinds
from ..iteration.cost import entries_of, iteration_cost
from ..newton.finisher import Finisher
from ..newton.interior import Interior
from ..newton.linear import NewtonSolver
from ..newton.reweighting import Reweighting
from ..newton.semismooth import Semismooth
from ..newton.standard import Standard
from ..problem.form import Form
from ..problem.state import State
from ..stages.anderson import Anderson
from ..stages.float32 import Float32
from ..stages.growth import Growth
from ..stages.halpern import Halpern
from ..stages.inverse import Inverse
from ..stages.leaps import Leaps
from ..stages.pace import SINGLE_STEPS, Pace
from ..stages.relaxation import Relaxation
from ..stages.sigma import Sigma
from ..stages.stage import Chain, Stage, chain
from ..stages.straight import Straight
from ..stages.surrogate import Surrogate
from ..warm_up.coarse_spectrum import CoarseSpectrum
from ..warm_up.head_start import can_head_start
from .read import Job

# Below this cost of an iteration, a plain call waits on the compiler and not on the loop.
CHEAP_ITERATION = 150_000
# It then compiles no finisher, and no accelerator, unless the run looks set to pass these counts.
BRIEF_FINISH = 200
BRIEF_RUN = 2000
# Newton's method would double the memory of a matrix variable with more entries.
LARGEST_SPECTRAL = 1_000_000


class Call(enum.Enum):
    """How a solve is run."""

    PLAIN = enum.auto()
    TRACED = enum.auto()
    BATCH = enum.auto()  # whose members share their matrices
    OWN_MATRICES = enum.auto()

    @property
    def batched(self) -> bool:
        return self in (Call.BATCH, Call.OWN_MATRICES)


@pytree
class Turn:
    """The part of a plan that an attempt of one finisher depends on."""

    finisher: Finisher
    solver: NewtonSolver
    detect: bool = static()
    batched: bool = static()


@pytree
class Plan:
    basis: Basis
    stages: Chain
    reserve: Chain  # stages that a plain call adds, and compiles, only if the run is slow
    warm_up: CoarseSpectrum | None
    finishers: tuple[Finisher, ...]  # each gets one attempt in turn, and the last gets all others
    solver: NewtonSolver | None  # of their systems
    detect: bool = static()
    stride: int = static()  # the steps of an inner run
    cost: float = static()  # of an iteration
    brief: bool = static()  # whether a short program matters more than a fast one
    sliced: bool = static()
    batched: bool = static()
    head_start: bool = static()
    ray: Any = static()  # the places of its parts among the leaves of (x, y, z)

    @property
    def first_runs(self) -> np.ndarray:
        """The inner runs before the first check."""
        return np.asarray(not any(stage.needs_a_check for stage in self.stages.stages), np.int32)

    def ray_like(self, state: State) -> Any:
        """`Form.ray_like`, for a plain call, which has no form at hand."""
        return jax.tree.map(jax.tree.leaves(state.coordinates).__getitem__, self.ray)

    def only(self, index: int) -> Turn:
        assert self.solver is not None
        return Turn(self.finishers[index], self.solver, self.detect, self.batched)

    def reinforced(self) -> "Plan":
        """With the reserve in use."""
        stages = chain(*self.stages.stages, *self.reserve.stages)
        return dataclasses.replace(self, stages=stages, reserve=chain(), brief=False)


def make_plan(job: Job, call: Call) -> Plan:
    options, form = job.options, job.model.form()
    float32 = _float32(job, form)
    rough = float32.linear if float32 else None
    basis = make_basis(job.model, options, job.profile, rough, deferred=call is Call.OWN_MATRICES)
    cost = iteration_cost(form, basis.scheme, job.profile)
    brief = call is Call.PLAIN and cost < CHEAP_ITERATION and job.profile.quick_compiler
    brief &= options.accelerator in (None, "auto") and not job.profile.round_trips

    problem = Standard.of(form)
    solver, finishers = _finishers(job, problem, cost, call)
    warm_up = _warm_up(job, form, call)
    factorises = _factorises(job, problem)
    accelerator, reserve = _accelerators(job, form, cost, call, factorises, warm_up is not None)
    if warm_up and call is Call.PLAIN:
        accelerator, reserve = None, accelerator or reserve
    grows = form.sigma_grows and options.adapt and options.sigma is None and not brief
    sigma = Sigma(basis.sigma) if options.adapt and form.c.size else None
    single_steps = 0 if grows else 1 if call.batched else SINGLE_STEPS
    stages = chain(
        Pace(single_steps) if options.adapt or options.accelerator else None,
        Relaxation.of(form) if options.adapt else None,
        Growth(sigma) if sigma and grows else sigma,
        Inverse.of(basis.scheme),
        float32,
        Surrogate.of(form) if options.accelerator and form.extrapolates and not warm_up else None,
        Straight.of(form) if job.profile.round_trips else None,
        accelerator,
    )
    head_start = call.batched and options.polish and bool(options.accelerator)
    return Plan(
        basis=basis,
        stages=stages,
        reserve=chain(reserve),
        warm_up=warm_up,
        finishers=finishers,
        solver=solver,
        detect=options.detect and not form.always_solvable,
        stride=_stride(form, job.profile),
        cost=cost,
        brief=brief,
        sliced=call is Call.PLAIN,
        batched=call.batched,
        head_start=head_start and can_head_start(form, basis.scheme),
        ray=form.ray_like(_places(form)),
    )


def has_own_float32(job: Job, form: Form) -> bool:
    """Whether a stage or a warm-up works in float32, or else a finisher ends the run."""
    factorises = _factorises(job, Standard.of(form))
    return bool(factorises or _float32(job, form) or _warm_up(job, form, Call.PLAIN))


def _factorises(job: Job, problem: Standard) -> bool:
    """Whether a finisher will end a slow run by a few factorisations, with no eigenvalues."""
    if not job.options.polish:
        return False
    spectral = problem.h.decompositions(problem.form.c.shape)
    return NewtonSolver.of(problem, job.profile).direct and not spectral


def _float32(job: Job, form: Form) -> Float32 | None:
    kind = step_kinds(form, job.options, job.profile)[0][0]
    linearized = isinstance(kind, str) and kind == "linearized"
    return Float32.of(form) if job.options.accelerator and linearized else None


def _places(form: Form) -> tuple:
    x, y = (len(side.shapes) for side in form.sides)
    return tuple(range(x)), tuple(range(x, x + y)), x + y


def _stride(form: Form, profile: Profile) -> int:
    return min(form.check_every or profile.check_every, profile.check_every) - 1


def _accelerators(
    job: Job, form: Form, cost: float, call: Call, has_finisher: bool, warms_up: bool
) -> tuple[Stage | None, Stage | None]:
    """The one to start with, and the one to hold in reserve."""
    chosen, entries = job.options.accelerator, entries_of(form)
    if chosen is None or not form.extrapolates:
        return None, None
    if chosen == "halpern":
        return Halpern.of(form), None
    anderson: Stage = Anderson.of(job.options.rho, form.c.dtype)
    if job.profile.round_trips and chosen == "auto":
        if Leaps.pays(cost, job.profile):
            anderson = Leaps.of(job.options.rho, form.c.dtype, _stride(form, job.profile))
        if Anderson.fits(entries, job.profile) and not call.batched:  # Launches set the pace.
            return anderson, None
        if warms_up:  # The few steps that it leaves are not worth the memory.
            return None, anderson if call is Call.PLAIN else None
    if chosen == "anderson" or Anderson.pays(entries, cost, job.profile):
        return anderson, None
    if call.batched or not Anderson.fits(entries, job.profile):
        return None, None
    # It may still rescue a slow run. A traced call cannot add it then, so it has it throughout.
    if call is Call.TRACED:
        return None if has_finisher else anderson, None
    return None, anderson


def _warm_up(job: Job, form: Form, call: Call) -> CoarseSpectrum | None:
    """It takes most of a run from the loop, and chooses its own sigma and steps."""
    options = job.options
    free = options.adapt and options.accelerator == "auto" and options.rho is None
    return CoarseSpectrum.of(form, job.profile) if free and not call.batched else None


def _finishers(
    job: Job, problem: Standard, cost: float, call: Call
) -> tuple[NewtonSolver | None, tuple[Finisher, ...]]:
    """The special routes that apply, and then the general one."""
    spectral = problem.h.decompositions(problem.form.c.shape)
    if not job.options.polish or (spectral and problem.original.c.size > LARGEST_SPECTRAL):
        return None, ()
    solver = NewtonSolver.of(problem, job.profile)
    step_cost = solver.step_cost(problem, cost, job.profile)
    finishers = (
        None if call.batched else Reweighting.of(problem, solver),
        Interior(solver, step_cost) if Interior.applies(problem, solver, call.batched) else None,
        Semismooth.of(solver, step_cost, call.batched),
    )
    return solver, tuple(finisher for finisher in finishers if finisher)
