"""The interface of a phase: work that is done between two stretches of the hot loop.

A phase has buffers of its own. A plain call makes them, and compiles the phase, when its quota is
first positive.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

from ..base.arrays import namespace
from ..base.pytrees import Array, Data
from ..iteration.scaling import Scaling
from ..problem.form import Form
from ..problem.state import State
from .rays import Proof

Own: TypeAlias = Any


@dataclasses.dataclass(frozen=True)
class Standing:
    """How a run stands, in floats: NumPy's in a plain call, so that asking compiles nothing."""

    count: Data
    since: Data  # the iteration of the pause before
    max_iter: Data
    tol: Data
    best_error: Data  # when it last halved
    stalled: Data  # the iterations since then
    running: Data
    unsolved: Data  # running, or out of iterations

    def will_pass(self, iteration: Data) -> Data:
        """Whether, at its rate so far, the run will go on beyond this iteration or its limit."""
        xp = namespace(self.count, self.best_error, self.tol)
        gained = -xp.log(xp.clip(self.best_error, 1e-30, 0.5))
        wanted = xp.log(xp.maximum(self.best_error, 1e-30)) - xp.log(xp.maximum(self.tol, 1e-30))
        left = xp.minimum(iteration, self.max_iter) - self.count
        return self.running & (self.tol > 0) & (self.count * xp.maximum(wanted, 1) > left * gained)


@dataclasses.dataclass(frozen=True)
class Scene:
    """The problem, and the point at which the iteration has paused."""

    form: Form
    scaling: Scaling
    unit: Array  # the size of the cost's gradient at the cold start
    state: State
    sigma: Array
    error: Array  # of the state, in the scaled problem
    tol: Array
    error_at: Callable[[State], Array]  # what the check would hold against the tolerance
    steps_left: Array  # the iterations that a phase may take before the last
    wanted: Array  # in a batch, whether this member has asked for the phase


@dataclasses.dataclass(frozen=True)
class Finding:
    """What has come of a phase. The driver alone turns it into a status."""

    better: Data = False
    state: State | None = None  # to go on from, if `better`
    proof: Proof | None = None
    steps: Data = 0  # the factorisations made for this report
    iterations: Data = None  # the steps of (17) that led to the state, if it came from such steps
    sigma: Data = None  # to go on with, if not the same as before


class Phase(abc.ABC):
    """A look at the paused iteration."""

    opens = False  # whether it wants a pause after the first iteration

    @abc.abstractmethod
    def quota(self, standing: Standing) -> Data:
        """The steps that are due at this pause, or zero."""

    @abc.abstractmethod
    def init(self, scene: Scene) -> Own:
        """The phase's buffers."""

    @abc.abstractmethod
    def report(self, scene: Scene, own: Own) -> tuple[Finding, Own]:
        """The outcome of the work so far."""


class SteppedPhase(Phase):
    """A phase that works before it reports, in steps between which a clock can be read."""

    @abc.abstractmethod
    def work(self, scene: Scene, own: Own, steps: Array) -> tuple[Own, Array]:
        """Take up to this many steps, and count them. Fewer mean that more would not help."""
