"""When compiling a program pays. Work is counted from shapes, so every run of a script agrees."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator

from .walk import Tally

# What XLA takes for a program, and for each step of the interpreter's, in the units of `Tally`.
COMPILING = 5e7
COMPILING_A_STEP = 2e6
# A transformed solve is this many times slower to pay: its compiled form has more steps, and NumPy
# takes a batch's arrays at less than the cost that is counted.
WHOLE_SOLVE = 6
# Forecasts are rough, so none counts for more than this many times the work that is done.
LARGEST_FORECAST = 3
# Compiling may take three times the estimate, and then needs as long again to pay.
TIME_NEEDED = 6


def cost_of_compiling(tally: Tally, whole: bool) -> float:
    """The cost of compiling a program, which may be a `whole` transformed solve."""
    return (COMPILING + COMPILING_A_STEP * tally.steps) * (WHOLE_SOLVE if whole else 1)


@dataclasses.dataclass
class UserCall:
    """One call by the user, which runs its programs for this many problems, as a path does."""

    problems: int = 1
    # For each program, the work before this call, and the problems that have come to it since.
    _before: dict[Tally, float] = dataclasses.field(default_factory=dict)
    _begun: dict[Tally, int] = dataclasses.field(default_factory=dict)

    def begin_problem(self, tally: Tally) -> None:
        tally.calls += tally not in self._before
        self._before.setdefault(tally, tally.work)
        self._begun[tally] = self._begun.get(tally, 0) + 1

    def pays_to_compile(self, tally: Tally, cost: float, ahead: float, seconds: float) -> bool:
        """The one rule: whether the work that is done or forecast has reached the `cost`.

        The forecast has the rest of this problem, which is `ahead` times its work so far, and the
        problems to come. A program that has served other calls is expected to serve many more.
        """
        done = tally.work + tally.one_pass
        each = (tally.work - self._before[tally]) / self._begun[tally]
        forecast = each * (ahead + max(self.problems - self._begun[tally], 0))
        forecast = min(forecast + (tally.calls - 1) * done, LARGEST_FORECAST * done)
        return done + forecast >= cost and 1e9 * seconds >= TIME_NEEDED * cost


_call: contextvars.ContextVar[UserCall | None] = contextvars.ContextVar("call", default=None)


def current_call() -> UserCall:
    return _call.get() or UserCall()


@contextlib.contextmanager
def expecting(problems: int) -> Iterator[None]:
    """Announces this many related problems, unless they are part of a larger call."""
    token = _call.set(_call.get() or UserCall(problems))
    try:
        yield
    finally:
        _call.reset(token)
