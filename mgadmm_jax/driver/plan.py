"""The plan of a solve: all that is decided or computed once, and which helpers take part."""

import dataclasses
import enum

import jax
import numpy as np

from ..base.pytrees import pytree, static
from ..iteration.basis import Basis, Options, make_basis, step_kinds
from ..iteration.cost import entries_of, iteration_cost
from ..iteration.metrics import DeferredMetric
from ..phases.active_set import FIRST_ITERATION, GUESSES, ActiveSet
from ..phases.certify import LEAST_PATIENCE, Certify
from ..phases.finish import Finish
from ..phases.head_start import can_head_start
from ..phases.interior import EXPECTED_STEPS, Interior
from ..phases.newton_system import NewtonSystem
from ..phases.phase import Phase
from ..problem.form import Form
from ..stages.anderson import Anderson
from ..stages.float32 import Float32
from ..stages.growth import Growth
from ..stages.halpern import Halpern
from ..stages.inverse import Inverse
from ..stages.pace import SINGLE_STEPS, Pace
from ..stages.relaxation import Relaxation
from ..stages.sigma import Sigma
from ..stages.stage import Chain, Stage, chain
from ..stages.surrogate import Surrogate
from ..stages.waiting import Waiting
from .read import Job

# Below this cost of an iteration, a plain call waits on the compiler and not on the loop.
CHEAP_ITERATION = 150_000
# It then compiles no helper unless the run looks set to need more iterations than this.
BRIEF_RUN = 2000
BRIEF_PATIENCE = 150
# The augmented Lagrangian is the last resort, and leaves the other finishers this many iterations.
NEWTON_FROM = 200


@jax.tree_util.register_static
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
class Plan:
    basis: Basis
    stages: Chain
    reserve: Chain  # stages that a plain call adds, and compiles, only if the run is slow
    phases: tuple[Phase, ...]
    stride: int = static()  # the steps of an inner run
    cost: float = static()  # of an iteration
    brief: bool = static()  # whether a short program matters more than a fast one
    batched: bool = static()
    head_start: bool = static()
    always_solvable: bool = static()

    @property
    def first_runs(self) -> np.ndarray:
        """The inner runs before the first check."""
        return np.asarray(not any(stage.needs_a_check for stage in self.stages.stages), np.int32)

    def reinforced(self) -> "Plan":
        """With the reserve in use."""
        stages = chain(*self.stages.stages, *self.reserve.stages)
        return dataclasses.replace(self, stages=stages, reserve=chain(), brief=False)


def make_plan(job: Job, call: Call) -> Plan:
    options, form = job.options, job.model.form()
    linearized = isinstance(kind := step_kinds(form, options)[0][0], str) and kind == "linearized"
    float32 = Float32.of(form) if options.accelerator and linearized else None
    rough, deferred = float32.linear if float32 else None, call is Call.OWN_MATRICES
    basis = make_basis(job.model, options, rough, deferred)
    cost = iteration_cost(form, basis.scheme, job.profile)
    brief = call is Call.PLAIN and cost < CHEAP_ITERATION and job.profile.quick_compiler
    brief &= options.accelerator in (None, "auto")
    phases = _phases(options, form, call, brief)
    guesses = any(isinstance(phase, ActiveSet) for phase in phases)
    accelerator, reserve = _accelerator(job, form), None
    entries = entries_of(form)
    if options.accelerator == "auto" and not Anderson.pays(entries, cost, job.profile):
        # It may still rescue a slow run. A traced call cannot add it then, so it has it throughout,
        # unless there is a finisher for that.
        rescue = accelerator if Anderson.fits(entries, job.profile) else None
        finished = any(isinstance(phase, Finish) for phase in phases)
        accelerator = rescue if call is Call.TRACED and not finished else None
        reserve = rescue if call is Call.PLAIN else None
    reviews = Sigma(basis.sigma) if options.adapt and form.c.size else None
    grows = form.sigma_grows and options.adapt and options.sigma is None and not brief
    stages = chain(
        Pace(0 if grows else 1 if call.batched else SINGLE_STEPS)
        if options.adapt or options.accelerator
        else None,
        Relaxation.of(form) if options.adapt else None,
        Growth(reviews) if reviews and grows else reviews,
        Inverse() if isinstance(basis.scheme.x_metrics[0], DeferredMetric) else None,
        Waiting(job.tol, FIRST_ITERATION) if call.batched and guesses else None,
        float32,
        Surrogate.of(form) if options.accelerator and form.extrapolates else None,
        accelerator,
    )
    return Plan(
        basis=basis,
        stages=stages,
        reserve=chain(reserve),
        phases=phases,
        stride=min(form.check_every or job.profile.check_every, job.profile.check_every) - 1,
        cost=cost,
        brief=brief,
        batched=call.batched,
        head_start=call.batched
        and guesses
        and bool(options.accelerator)
        and can_head_start(form, basis.scheme),
        always_solvable=form.always_solvable,
    )


def _accelerator(job: Job, form: Form) -> Stage | None:
    chosen, rho = job.options.accelerator, job.options.rho
    if chosen is None or not form.extrapolates:
        return None
    if chosen == "halpern":
        return Halpern.of(form)
    return Anderson.of(rho, form.c.dtype)


def _phases(options: Options, form: Form, call: Call, brief: bool) -> tuple[Phase, ...]:
    """In the order of their cost. One that hands over a point ends the pause."""
    detect = options.detect and not form.always_solvable
    phases: list[Phase] = []
    if options.polish and (system := NewtonSystem.of(form)):
        worthwhile = BRIEF_RUN if brief else 0
        if not system.sparse:
            phases.append(
                ActiveSet(system, 0 if call.batched else GUESSES * system.cost, worthwhile)
            )
        if not call.batched and Interior.applies(form):
            phases.append(Interior(system, worthwhile))
        phases.append(
            Finish(
                system,
                max(NEWTON_FROM, 2 * EXPECTED_STEPS * system.cost * (not call.batched)),
                worthwhile,
                detect,
            )
        )
    if detect:
        phases.append(Certify(BRIEF_PATIENCE if brief else LEAST_PATIENCE))
    return tuple(phases)
