"""The control flow that the schedule is written in, and its form inside a traced program."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from ..base import loops
from ..base.batching import any_member
from ..base.pytrees import Data, Tree
from .display import show_from_loop
from .plan import Plan
from .progress import Progress
from .read import Inputs

T = TypeVar("T")


@dataclasses.dataclass
class Control(abc.ABC):
    """A phase is a pure function of `inputs`, `plan` and further arguments."""

    inputs: Inputs
    plan: Plan

    @abc.abstractmethod
    def call(self, phase: Callable[..., T], *arguments: Tree) -> T:
        """`phase(inputs, plan, *arguments)`."""

    @abc.abstractmethod
    def when(self, wanted: Data, body: Callable[[T], T], value: T) -> T:
        """`if wanted: value = body(value)`."""

    @abc.abstractmethod
    def repeat(self, going: Callable[[T], Data], body: Callable[[T], T], value: T) -> T:
        """`while going(value): value = body(value)`."""

    @abc.abstractmethod
    def in_slices(
        self,
        phase: Callable[..., T],
        going: Callable[[T], Data],
        value: T,
        *arguments: Tree,
        step_cost: int = 1,
    ) -> T:
        """A phase that loops while `going`, in steps that each cost this many iterations of (17).

        Its last argument is the most steps to take in one call, or None for no limit.
        """

    @abc.abstractmethod
    def show(self, progress: Progress) -> None:
        """For `verbose=True`."""


@dataclasses.dataclass
class TracedControl(Control):
    """Under `vmap`, all members take a branch or a loop if any one wants it."""

    verbose: bool

    def call(self, phase: Callable[..., T], *arguments: Tree) -> T:
        return phase(self.inputs, self.plan, *arguments)

    def when(self, wanted: Data, body: Callable[[T], T], value: T) -> T:
        return loops.cond(any_member(wanted), body, value)

    def repeat(self, going: Callable[[T], Data], body: Callable[[T], T], value: T) -> T:
        return loops.while_loop(lambda value: any_member(going(value)), body, value)

    def in_slices(
        self, phase: Callable[..., T], going: Any, value: T, *arguments: Tree, step_cost: int = 1
    ) -> T:
        return self.call(phase, value, *arguments, None)

    def show(self, progress: Progress) -> None:
        if self.verbose:
            show_from_loop(True, progress.iterations, *progress.logged)
