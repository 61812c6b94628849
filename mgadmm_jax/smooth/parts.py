"""A read term's majorizer as a sum of operators, for steps that use their structure."""

import dataclasses
from collections.abc import Iterator

from ..base.pytrees import Data, Shape
from ..operators.operator import Operator
from ..operators.structured import Gram
from .function import TracedFunction
from .losses import Loss
from .placement import OnWindow, PerBlock
from .quadratic import Quadratic
from .term import SmoothTerm, Sum


@dataclasses.dataclass(frozen=True)
class Part:
    """`weight` times an operator, on the array of this shape that begins at `start`."""

    term: SmoothTerm
    operator: Operator | None  # None if the term's majorizer is not known as one
    weight: Data
    shape: Shape
    start: int

    @property
    def guessed(self) -> bool:
        """Whether the solver's diagonal guess stands in for the operator."""
        return isinstance(self.term, TracedFunction) and self.operator is None


def summands_of(
    term: SmoothTerm, shape: Shape, weight: Data = 1.0, start: int = 0
) -> Iterator[tuple[SmoothTerm, Shape, Data, int]]:
    """For a side of one block: each term, with the shape, weight and start of its `Part`."""
    match term:
        case Sum():
            for part, factor in zip(term.terms, term.weights, strict=True):
                yield from summands_of(part, shape, weight * factor, start)
        case PerBlock(terms=(only,)):
            yield from summands_of(only, shape, weight, start)
        case OnWindow():
            yield from summands_of(term.term, term.shape, weight, start + term.start)
        case _:
            yield term, shape, weight, start


def rows_of(term: SmoothTerm) -> Operator | None:
    """F, if the term is a loss of F x or |F x|^2 / 2."""
    if isinstance(term, Quadratic) and isinstance(term.Q, Gram):
        return term.Q.F
    return term.F if isinstance(term, Loss) else None


def parts_of(whole: SmoothTerm, whole_shape: Shape) -> Iterator[Part]:
    """The parts of the smooth term of a side of one block. Flat terms have none."""
    for term, shape, weight, start in summands_of(whole, whole_shape):
        match term:
            case Loss():
                yield Part(
                    term, Gram(term.weighted_rows), weight * term.curvature_bound, shape, start
                )
            case Quadratic():
                yield Part(term, term.Q, weight, shape, start)
            case TracedFunction():
                yield Part(term, term.majorizer, weight, shape, start)
            case _ if not term.traits.flat:
                yield Part(term, None, weight, shape, start)
