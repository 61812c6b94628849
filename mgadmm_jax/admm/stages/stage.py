"""The interface of a stage: one helper of the iteration, such as the rule for sigma.

A stage is a pytree of constants in the plan. What it changes as it goes is its memory, which the
loop carries. No stage knows another, and the loop knows none.
"""

import dataclasses
import functools
import operator
from typing import Any, TypeAlias

from ...base.pytrees import Array, pytree, rough_log2
from ...problem.form import Form
from ...problem.state import State
from ..scaling import Scaling
from ..updates import Midpoint, Scheme, first_half, second_half

Memory: TypeAlias = Any  # each stage has a type of its own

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
    same_map: Array | bool = True  # whether sigma is that of the step before
    ends_period: bool = True  # whether an accelerator may extrapolate it
    is_checked: bool = False  # Then it has the exact form, and no stage may move its point.
    is_last: Array | bool = False  # whether `max_iter` allows no other

    def first_half(self, state: State) -> Midpoint:
        return first_half(self.form, self.scheme, state, self.sigma)

    def second_half(self, midpoint: Midpoint) -> State:
        return second_half(self.form, self.scheme, midpoint, self.sigma)


@dataclasses.dataclass(frozen=True)
class Check:
    """A step of (17), its point, and what the check of that point has seen."""

    step: Step
    state: State
    lag: Array  # the dual residual over the primal one, in the scaled problem
    feasible: Array  # whether the constraint holds to rounding
    seems_solved: Array  # whether only a rough prox keeps the point from passing
    met_nan: Array  # at this check or an earlier one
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
class Adjustment:
    """How to go on from a check. Each stage gets it from the one before, and may amend it."""

    state: State  # always finite
    sigma: Array  # the best that is known, which a warm start takes over
    restart: Array  # whether the map or the point has changed, so that the past says nothing


class Stage:
    """A helper of (17). By default each method changes nothing."""

    def init(self, step: Step, state: State) -> Memory:
        """The stage's memory before the first step."""
        return None

    def wrap(self, step: Step, memory: Memory) -> Step:
        """A better or a cheaper step in the place of this one."""
        return step

    def extrapolate(
        self, step: Step, midpoint: Midpoint, memory: Memory
    ) -> tuple[Midpoint, Memory]:
        """A better point, between the x- and y-updates."""
        return midpoint, memory

    def observe(self, state: State, memory: Memory) -> Memory:
        """The memory after a whole step."""
        return memory

    def is_rough(self, memory: Memory) -> Array | bool:
        """Whether the stage has made the last step inexact, so that its point must not pass."""
        return False

    def update(self, check: Check, going_on: Adjustment, memory: Memory) -> tuple[Adjustment, Any]:
        """The stage's turn after a check. It also gives its next memory."""
        return going_on, memory


@pytree
class Chain(Stage):
    """Stages that act in turn. Its memory is the tuple of theirs."""

    stages: tuple[Stage, ...]

    def init(self, step: Step, state: State) -> tuple:
        return tuple(stage.init(step, state) for stage in self.stages)

    def wrap(self, step: Step, memory: tuple) -> Step:
        for stage, part in zip(self.stages, memory, strict=True):
            step = stage.wrap(step, part)
        return step

    def extrapolate(self, step: Step, midpoint: Midpoint, memory: tuple) -> tuple[Midpoint, tuple]:
        return self._in_turn("extrapolate", step, midpoint, memory)

    def update(self, check: Check, going_on: Adjustment, memory: tuple) -> tuple[Adjustment, tuple]:
        return self._in_turn("update", check, going_on, memory)

    def _in_turn(self, method: str, seen: Any, value: Any, memory: tuple) -> tuple[Any, tuple]:
        parts = list(memory)
        for index, stage in enumerate(self.stages):
            value, parts[index] = getattr(stage, method)(seen, value, parts[index])
        return value, tuple(parts)

    def observe(self, state: State, memory: tuple) -> tuple:
        return tuple(
            own.observe(state, part) for own, part in zip(self.stages, memory, strict=True)
        )

    def is_rough(self, memory: tuple) -> Array | bool:
        flags = (own.is_rough(part) for own, part in zip(self.stages, memory, strict=True))
        return functools.reduce(operator.or_, flags, False)


def chain(*stages: Stage | None) -> Chain:
    """The chain of the stages that apply."""
    return Chain(tuple(stage for stage in stages if stage))
