"""Making the splitting: all variables in one vector, and a block of rows for each further term."""

from typing import Any

import jax
import numpy as np

from ...base.arrays import holds_complex, is_array_list, namespace
from ...base.pytrees import Data, Tree
from ...base.reader import Reader
from ...operators.functions import Function
from ...operators.stacked import Stack
from ...operators.structured import NoRows
from ...prox.calculus import SeparableSum
from ...prox.term import ProxTerm, Zero
from ...smooth.placement import PerBlock
from ...smooth.term import Sum
from ..form import Side
from ..structure import has_exact_step, read_structure
from .blocks import Group, Rows, composed_rows, copy_rows, groups_of, is_one_term, read_terms
from .constraint import constraint_rows, view_of_y
from .model import CompositeProblem, Roles
from .slots import Frozen, Slot, laid_out, span
from .smooth_terms import read_smooth_on
from .variables import inferred_view, read_start


def needs_composite(problem: Any) -> bool:
    """Whether the problem is anything but (1) as it stands, in real arrays."""
    x0 = problem.x0
    if x0 is not None and not (is_array_list(x0) or len(getattr(x0, "shape", ()))):
        return True
    if (x0 is not None and isinstance(problem.A, tuple)) or holds_complex(problem):
        return True
    leaves = jax.tree.leaves(problem, lambda node: isinstance(node, Function))
    if any(holds_complex(leaf.output()) for leaf in leaves if isinstance(leaf, Function)):
        return True
    return not (is_one_term("p", problem.p) and is_one_term("q", problem.q))


def read_composite(reader: Reader, problem: Any) -> CompositeProblem:
    if problem.x0 is None:
        x, x0 = inferred_view(problem), None
    else:
        x, x0 = read_start(reader, problem.x0)
        problem.given_shapes([slot.shape for slot in jax.tree.leaves(x)])
    y = view_of_y(problem, x)
    size = span((x, y)).size
    smooth = read_smooth_on(reader, "f", problem.f, x, size)
    groups = groups_of("p", problem.p, _for_prox(problem.A, problem.p, x))
    if y is not None:
        terms = smooth, read_smooth_on(reader, "g", problem.g, y, size)
        smooth = Sum(terms, (reader.weight("g", 1.0),) * 2)
        groups += groups_of("q", problem.q, _for_prox(problem.B, problem.q, y))

    added = [rows for g in groups if g.maps for rows in composed_rows(reader, g, size)]
    own: dict[Slot, tuple[str, ProxTerm]] = {}
    for group in (group for group in groups if not group.maps):
        slot = _slot_of(group)
        first, *others = read_terms(reader, group, slot)
        own[slot] = group.name, first
        added += [copy_rows(group.name, term, slot, size) for term in others]
    constraint, B = constraint_rows(reader, problem, (x, y), size)

    def x_side(blocks: list[Rows], prox: ProxTerm) -> Side:
        heights = tuple(rows.image.size for rows in blocks)
        A = Stack(tuple(rows.operator for rows in blocks), heights, size)
        lone = blocks[0].operator if blocks else NoRows((size,))
        side = Side((A if len(blocks) > 1 else lone,), ((size,),), prox, PerBlock((smooth,)))
        return read_structure(reader, side)

    # Without a prox term the x-step can be exact, so each slot's own term moves to a copy. But a
    # function of the user's may be undefined outside that term's domain.
    movable = smooth.traits.trusted or all(term.finite for _, term in own.values())
    copies = [copy_rows(name, term, slot, size) for slot, (name, term) in own.items()]
    side = x_side(added + copies + constraint, Zero()) if added and movable else None
    uncopied = () if side is None or has_exact_step(side, reader.profile) else tuple(own)
    if side is None or uncopied:
        side, copies = x_side(added + constraint, _on_slots(own, size)), []
    blocks = added + copies + constraint
    roles = Roles(
        names=tuple(rows.name for rows in blocks),
        rows=laid_out(tuple(rows.image for rows in blocks)),
        copied=tuple(rows.image for rows in copies),
        uncopied=uncopied,
        constrained=bool(constraint),
    )
    terms_of_rows = tuple(rows.term for rows in blocks)
    return CompositeProblem(side, terms_of_rows, _right_side(blocks), B, x0, Frozen((x, y)), roles)


def _for_prox(operators: Any, statement: Any, view: Tree) -> Tree:
    """Among blocks, a lone prox term acts on the first."""
    return view[0] if isinstance(operators, tuple) and not isinstance(statement, tuple) else view


def _slot_of(group: Group) -> Slot:
    if not isinstance(group.view, Slot):
        raise ValueError(
            f"{group.terms[0].label} acts on one array, but x0 has a {type(group.view).__name__} "
            "there; give a tree of terms that matches it, or use .of with a function of the tree"
        )
    return group.view


def _on_slots(own: dict[Slot, tuple[str, ProxTerm]], size: int) -> ProxTerm:
    """The terms of the slots as one of the whole vector."""
    stretches, start = [], 0
    for slot in sorted(own, key=lambda slot: slot.start):
        stretches += [(Zero(), slot.start - start), (own[slot][1], slot.size)]
        start = slot.stop
    terms, sizes = zip(*(s for s in (*stretches, (Zero(), size - start)) if s[1]), strict=True)
    return terms[0] if len(terms) == 1 else SeparableSum(terms, sizes)


def _right_side(blocks: list[Rows]) -> Data:
    """Each block's rows say operator x - y = -offset."""
    parts = [np.zeros(r.image.size, np.float32) if r.offset is None else -r.offset for r in blocks]
    return namespace(*parts).concatenate([np.zeros(0, np.float32), *parts])
