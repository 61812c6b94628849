"""Reading p or q as terms on slots of the vector, and blocks of rows."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp

from ...base.pytrees import Array, Data, Tree
from ...base.reader import Reader
from ...operators.operator import Operator
from ...operators.stacked import Window
from ...operators.structured import Identity
from ...prox.algebra import Composed, Summand, summands
from ...prox.closed_forms import closed_form, labelled, merged
from ...prox.complex_terms import read_on_complex
from ...prox.shifted import absorbed
from ...prox.term import ProxTerm
from ...prox.wrappers import Flattened, Scaled
from .maps import read_constant, read_map
from .slots import Slot, branches, is_tree_of_terms, span, unpacked


@dataclasses.dataclass(frozen=True)
class Group:
    """The terms of one argument, still unread: a view, or an affine image of one."""

    name: str
    terms: list[Scaled]
    view: Tree
    maps: tuple[Composed, ...]


@dataclasses.dataclass(frozen=True)
class Rows:
    """term(operator x + offset), between real vectors."""

    name: str
    term: ProxTerm
    operator: Operator
    offset: Data
    image: Slot


def is_one_term(name: str, statement: Any) -> bool:
    """Whether it has a prox as it stands."""
    branched = any(is_tree_of_terms(part.term) for part in summands(statement))
    return not branched and closed_form(statement, name) is not None


def groups_of(name: str, statement: Any, view: Tree) -> list[Group]:
    """In the order in which they were written."""
    groups: dict[tuple, Group] = {}
    for where, term, part, own in _terms(name, statement, view, ()):
        key = id(own), *map(id, part.maps)
        groups.setdefault(key, Group(where, [], own, part.maps)).terms.append(term)
    return list(groups.values())


def _terms(
    name: str, statement: Any, view: Tree, factors: tuple
) -> Iterator[tuple[str, Scaled, Summand, Tree]]:
    parts = list(summands(statement, factors))
    branched = [is_tree_of_terms(part.term) and not part.maps for part in parts]
    terms = iter(labelled([p for p, tree in zip(parts, branched, strict=True) if not tree], name))
    for part, tree in zip(parts, branched, strict=True):
        if tree:
            for branch in branches(name, part.term, view):
                yield from _terms(*branch, part.factors)
        else:
            term = next(terms)  # Its group may have been named by another summand.
            yield name, dataclasses.replace(term, label=term.label.replace("{}", name)), part, view


def read_terms(reader: Reader, group: Group, slot: Slot) -> list[ProxTerm]:
    """The group as few terms of the slot's entries. Those with a domain come first."""
    terms: list = group.terms
    if slot.complex:
        terms = merged([t for t in terms if t.absolute]) + [t for t in terms if not t.absolute]
        read = [read_on_complex(reader, group.name, term, slot.shape) for term in terms]
    else:
        read = [term.checked(reader, group.name, slot.shape) for term in merged(terms)]
    read.sort(key=lambda term: term.finite)
    return [Flattened.around(term, slot.real_shape) for term in read]


def composed_rows(reader: Reader, group: Group, size: int) -> list[Rows]:
    """The rows of a group with a map."""
    name, K, offset = group.terms[0].label, group.maps[0].K, group.maps[0].offset
    if len(group.maps) > 1:

        def through(method: str, x: Tree) -> Array:
            return functools.reduce(lambda v, m: getattr(m, method)(v), group.maps, x)

        K = functools.partial(through, "linear")
    mapped = read_map(reader, f"{name}.K", K, group.view, size)
    if len(group.maps) > 1:
        offset = through("affine", unpacked(group.view, jnp.zeros(span(group.view).stop)))
    if not mapped.image.size:
        raise ValueError(f"{name}.K gives an empty array of shape {mapped.image.shape}")
    offset = read_constant(reader, f"{name}.offset", offset, mapped.image)
    terms = read_terms(reader, group, mapped.image)
    moved = (absorbed(term, offset, 1, offset.shape)[:2] for term in terms)
    return [Rows(name, term, mapped.operator, near, mapped.image) for term, near in moved]


def copy_rows(name: str, term: ProxTerm, slot: Slot, size: int) -> Rows:
    """A term on a copy of a slot."""
    return Rows(name, term, Window.on(Identity(), slot.start, (slot.size,), size), None, slot)
