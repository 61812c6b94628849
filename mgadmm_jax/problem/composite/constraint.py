"""The user's own constraint A x + B y = c, as one more block of rows."""

from typing import Any

import numpy as np

from ...base.arrays import holds_complex
from ...base.pytrees import Data, Tree
from ...base.reader import Reader
from ...operators.stacked import SideBySide, Window
from ...prox.sets import Origin
from .blocks import Rows, groups_of, is_one_term, read_terms
from .maps import Map, read_constant, read_map
from .slots import Slot, laid_out, span
from .variables import domain_of


def _is_slack(problem: Any) -> bool:
    """Whether y only stands for (c - A x) / B, so that q is one more term of x."""
    B = problem.B
    scalar = isinstance(B, int | float) or getattr(B, "shape", None) == ()
    return scalar and not holds_complex(B) and problem.g is None and is_one_term("q", problem.q)


def view_of_y(problem: Any, x: Tree) -> Tree:
    """None unless y is a variable of its own."""
    if problem.B is None or _is_slack(problem):
        return None
    image = _sum_of_maps(Reader(), "A", 1.0 if problem.A is None else problem.A, x, span(x).size)
    beside = np.broadcast_to(0.0, image.image.shape)

    def slot(B: Any) -> Slot:
        return Slot(0, domain_of(B, beside) or image.image.shape, image.image.complex)

    B = problem.B
    return laid_out(tuple(map(slot, B)) if isinstance(B, tuple) else slot(B), span(x).size)


def _sum_of_maps(reader: Reader, name: str, operators: Any, view: Tree, size: int) -> Map:
    if not isinstance(operators, tuple):
        return read_map(reader, name, operators, view, size)
    if not isinstance(view, tuple) or len(view) != len(operators):
        raise ValueError(f"{name} has {len(operators)} blocks, so x0 must be a tuple of as many")
    pairs = enumerate(zip(operators, view, strict=True))
    return _added(
        {f"{name}[{i}]": read_map(reader, f"{name}[{i}]", *p, size) for i, p in pairs}, size
    )


def _added(maps: dict[str, Map], size: int) -> Map:
    (first, image), *others = ((name, part.image) for name, part in maps.items())
    for name, other in others:
        if other != image:
            kinds = [f"a {'complex' if s.complex else 'real'} {s.shape}" for s in (other, image)]
            raise ValueError(f"{name} gives {kinds[0]}, but {first} gives {kinds[1]}")
    return Map(SideBySide(tuple(part.operator for part in maps.values()), image.size, size), image)


def constraint_rows(
    reader: Reader, problem: Any, views: tuple, size: int
) -> tuple[list[Rows], Data]:
    """The rows of the user's own constraint, and B if y is a slack."""
    if problem.A is None and problem.B is None:
        return [], None
    A = _sum_of_maps(reader, "A", 1.0 if problem.A is None else problem.A, views[0], size)
    c = read_constant(reader, "c", problem.c, A.image)
    if problem.B is None or views[1] is not None:
        if views[1] is not None:
            A = _added({"A": A, "B": _sum_of_maps(reader, "B", problem.B, views[1], size)}, size)
        return [Rows("A", Origin(), A.operator, -c, A.image)], None
    B = reader.array("B", problem.B, ())
    reader.require(B != 0, "B is zero, so the constraint does not bind y")
    (group,) = groups_of("q", problem.q, A.image)
    (term,) = read_terms(reader, group, A.image)
    operator = A.operator
    if not (isinstance(problem.B, int | float) and problem.B == -1):
        operator = Window(operator, -1 / B, 0, (size,), size)
    return [Rows("q", term, operator, c / B, A.image)], B
