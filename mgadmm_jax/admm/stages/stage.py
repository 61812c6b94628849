"""The interface of a stage: one helper of the iteration, such as the rule for sigma.

A stage is a pytree of constants in the plan. What it changes as it goes is its memory, which the
loop carries. No stage knows another, and the loop knows none.

Steps come in strides: a static number of them, with no check in between.
"""

import dataclasses
from typing import Any, TypeAlias

from ...base.pytrees import Array, Data, pytree, rough_log2
from ...problem.form import Form
from ...problem.state import State
from ..residuals import Forces
from ..scaling import Scaling
from ..updates import Midpoint, Scheme, first_half, second_half

Memory: TypeAlias = Any

# Parameters change four times for each doubling of the iteration count plus this: first at 3.
UPDATE_OFFSET = 21


@dataclasses.dataclass(frozen=True)
class Step:
    """All that one step of (17) is made with."""

    form: Form
    scheme: Scheme
    sigma: Array
    scaling: Scaling
    count: Array  # the iterations before it
    steady: Data = True  # whether the map is that of the step before
    ends_stride: bool = False  # for a `periodic` stage

    def first_half(self, state: State) -> Midpoint:
        return first_half(self.form, self.scheme, state, self.sigma)

    def second_half(self, midpoint: Midpoint) -> State:
        return second_half(self.form, self.scheme, midpoint, self.sigma)


@dataclasses.dataclass(frozen=True)
class Check:
    """What a check has seen. Its step had the exact form, and was not extrapolated."""

    step: Step
    midpoint: Midpoint  # of that step
    state: State
    forces: Forces  # on x, with their exact products
    error: Array  # what must not exceed the tolerance
    finite: Array
    gave_up: Data  # whether it is not, because an unrolled stride needed a branch
    lag: Array  # the dual residual over the primal one, in the scaled problem
    feasible: Array  # whether the constraint holds to rounding
    since: Array  # the iteration of the check before
    stalled: Array  # the iterations since the error last halved

    @property
    def count(self) -> Array:
        return self.step.count + 1

    @property
    def update_is_due(self) -> Array:
        """True ever more seldom, for changes that the convergence theorem allows only so."""
        now, before = (rough_log2(count + UPDATE_OFFSET, 2) for count in (self.count, self.since))
        return now > before


@dataclasses.dataclass(frozen=True)
class Review:
    """How to go on from a check. Each stage gets it from the one before, and may amend it."""

    state: State  # always finite
    sigma: Array  # the best that is known, which a warm start takes over
    strides: Data  # those before the next check; a whole batch has the same
    restart: Data  # whether the map or the point has changed, so that the past says nothing
    excused: Data = False  # whether a stage takes the blame for NaN, and has stopped its cause


class Stage:
    """By default each method changes nothing."""

    @property
    def needs_a_check(self) -> bool:
        """Whether the first check must come before any stride."""
        return False

    @property
    def periodic(self) -> bool:
        """Whether it treats the last step of a stride apart."""
        return False

    def init(self, step: Step, state: State) -> Memory:
        """The stage's memory before the first step."""
        return None

    def wrap(self, step: Step, memory: Memory) -> Step:
        """A better or a cheaper step. The one before a check keeps its exact form regardless."""
        return step

    def extrapolate(
        self, step: Step, midpoint: Midpoint, memory: Memory
    ) -> tuple[Midpoint, Memory]:
        """A longer step, within a stride."""
        return midpoint, memory

    def review(self, check: Check, review: Review, memory: Memory) -> tuple[Review, Memory]:
        """The stage's turn at a check."""
        return review, memory


@pytree
class Chain(Stage):
    """Stages that act in turn. Its memory is the tuple of theirs."""

    stages: tuple[Stage, ...]

    @property
    def needs_a_check(self) -> bool:
        return any(stage.needs_a_check for stage in self.stages)

    @property
    def periodic(self) -> bool:
        return any(stage.periodic for stage in self.stages)

    def init(self, step: Step, state: State) -> tuple:
        return tuple(stage.init(step, state) for stage in self.stages)

    def wrap(self, step: Step, memory: tuple) -> Step:
        for stage, part in zip(self.stages, memory, strict=True):
            step = stage.wrap(step, part)
        return step

    def extrapolate(self, step: Step, midpoint: Midpoint, memory: tuple) -> tuple[Midpoint, tuple]:
        parts = list(memory)
        for index, stage in enumerate(self.stages):
            midpoint, parts[index] = stage.extrapolate(step, midpoint, parts[index])
        return midpoint, tuple(parts)

    def review(self, check: Check, review: Review, memory: tuple) -> tuple[Review, tuple]:
        parts = list(memory)
        for index, stage in enumerate(self.stages):
            review, parts[index] = stage.review(check, review, parts[index])
        return review, tuple(parts)


def chain(*stages: Stage | None) -> Chain:
    """Those of the stages that apply."""
    return Chain(tuple(stage for stage in stages if stage is not None))
