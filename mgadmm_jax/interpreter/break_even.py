"""When compiling a program pays. Work is counted from shapes, so every run of a script agrees."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator

from .walk import Meter

# What XLA takes for a program, and for each step of the interpreter's, in the units of `Meter`.
COMPILING = 5e7
COMPILING_A_STEP = 2e6
# A transformed solve is this many times slower to pay: its compiled form has more steps, and NumPy
# takes a batch's arrays at less than the cost that is counted.
WHOLE_SOLVE = 6
# Forecasts are rough, so this share of that must have been spent. A long run loses at most so much.
LEAST_SHARE = 0.25
# A program that has served this many separate calls is expected to serve many more.
HABITUAL = 4
# Compiling may take three times the estimate, and then needs as long again to pay.
TIME_NEEDED = 6


def cost_of_compiling(meter: Meter) -> float:
    return (COMPILING + COMPILING_A_STEP * meter.steps) * (WHOLE_SOLVE if meter.whole else 1)


@dataclasses.dataclass
class Series:
    """One call by the user, which runs its programs for this many problems."""

    length: int = 1
    # For each program, the work before the series, and the problems that have come to it since.
    _before: dict[Meter, float] = dataclasses.field(default_factory=dict)
    _problems: dict[Meter, int] = dataclasses.field(default_factory=dict)

    def begin_problem(self, meter: Meter) -> None:
        meter.series += meter not in self._before
        self._before.setdefault(meter, meter.work)
        self._problems[meter] = self._problems.get(meter, 0) + 1

    def pays_to_compile(self, meter: Meter, ahead: float, seconds: float) -> bool:
        """Whether the work so far and the work that is expected would pay for it.

        `ahead` is what is expected of the present problem, as a multiple of its work so far. It
        has this many `seconds` left.
        """
        cost, done = cost_of_compiling(meter), meter.work + meter.one_pass
        each = (meter.work - self._before[meter]) / self._problems[meter]
        expected = each * (ahead + max(self.length - self._problems[meter], 0))
        pays = done + expected >= cost and 1e9 * seconds >= TIME_NEEDED * cost
        return done >= LEAST_SHARE * cost and (pays or meter.series >= HABITUAL)


_series: contextvars.ContextVar[Series | None] = contextvars.ContextVar("series", default=None)


def current_series() -> Series:
    return _series.get() or Series()


@contextlib.contextmanager
def series_of(length: int) -> Iterator[None]:
    """Announces this many related problems, unless they are part of a larger series."""
    token = _series.set(_series.get() or Series(length))
    try:
        yield
    finally:
        _series.reset(token)
