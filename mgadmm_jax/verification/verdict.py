"""What the checks share: their answer, and the reading of a problem in float64."""

import dataclasses
from typing import Any

import numpy as np

from ..base.arrays import is_traced
from ..base.device import CPU
from ..base.reader import Reader
from ..problem.model import Model


@dataclasses.dataclass(frozen=True)
class Verdict:
    """The outcome of `verify` or `check_problem`. It is true just when `ok` is.

    Attributes:
        ok: whether every check passed.
        message: what was found, naming each fault.
        errors: the relative error that each check measured, by its name.

    >>> bool(Verdict(False, "f is not convex", {"f convexity": 0.3}))
    False
    """

    ok: bool
    message: str
    errors: dict[str, float]

    def __bool__(self) -> bool:
        return self.ok


def read_in_float64(problem: Any) -> Model:
    """The model, read and checked. x64 must be on."""
    if not isinstance(problem, Model):
        raise TypeError(f"problem must be a Problem or a model, not a {type(problem).__name__}")
    if is_traced(problem):
        raise ValueError("a check needs concrete data, so it cannot run under jit, vmap or grad")
    # A reading for products would leave the multipliers of some rows out of the check.
    reader = Reader(dataclasses.replace(CPU, factorise=True))
    return reader.cast(problem.checked(reader), np.dtype(np.float64))
