"""The shape, tree and type of x: from `x0`, or else from the data."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ...base.arrays import data_shape, holds_complex, is_array_list, namespace
from ...base.pytrees import Data, Shape, Tree
from ...base.reader import Reader
from ...operators.functions import Function
from ...operators.matrices import Matrix
from ...operators.structured import as_operator
from ...prox.algebra import as_term, summands
from ...smooth.losses import Loss
from ...smooth.placement import block_shapes
from ...smooth.quadratic import Linear, Quadratic
from .slots import Slot, is_tree_of_terms, laid_out


def read_start(reader: Reader, x0: Tree) -> tuple[Tree, Data]:
    """The view of x, and the start as a vector."""
    leaves, structure = jax.tree.flatten_with_path(x0, is_leaf=is_array_list)
    slots, parts = [], []
    for path, leaf in leaves:
        name, is_complex = "x0" + jax.tree_util.keystr(path), holds_complex(leaf)
        array = reader.pairs(name, leaf) if is_complex else reader.array(name, leaf)
        slots.append(Slot(0, array.shape[: array.ndim - is_complex], is_complex))
        parts.append(array.ravel())
    if not sum(slot.size for slot in slots):
        raise ValueError("x0 is empty")
    return laid_out(jax.tree.unflatten(structure, slots)), namespace(*parts).concatenate(parts)


def inferred_view(problem: Any) -> Tree:
    """x is complex if a matrix, or the constant beside one, is. A function's x is real."""
    blocks = problem.A if isinstance(problem.A, tuple) else (problem.A,)
    parts = list(summands(problem.p))
    if any(is_tree_of_terms(part.term) for part in parts):
        raise ValueError("p is a tree of terms, which needs an x0 with that tree")
    maps = [(part.maps[0].K, part.maps[0].offset) for part in parts if part.maps]
    plain = [as_term(part.term, "p").variable_shape() for part in parts if not part.maps]
    smooth, given = block_shapes(problem.f, len(blocks)), problem.given_shapes()
    constraint = [(A, problem.c) for A in blocks if A is not None]
    is_complex = any(
        holds_complex(pair) and not (callable(pair[0]) or isinstance(pair[0], Function))
        for pair in (*maps, *constraint, *_smooth_data(problem.f))
    )
    slots = []
    for index, A in enumerate(blocks):
        hints = [smooth[index], domain_of(A, problem.c)]
        hints += [*plain, *(domain_of(*pair) for pair in maps)] * (index == 0)
        shape = given[index] if given else max((h or () for h in hints), key=len)
        if not shape:
            raise ValueError("the shape of x cannot be inferred from the data; pass x_shape or x0")
        slots.append(Slot(0, tuple(shape), is_complex))
    return laid_out(tuple(slots) if isinstance(problem.A, tuple) else slots[0])


def domain_of(K: Any, constant: Data) -> Shape | None:
    """What an unread map and the array beside its image show of its variable's shape."""
    if K is None or callable(K):
        return None
    operator = as_operator(K)
    if isinstance(operator, Matrix) and len(operator.shape) != 2:
        return None
    return operator.domain(None if constant is None else data_shape(constant) or None)


def _smooth_data(f: Any) -> Iterator[tuple[Any, Data]]:
    for term in jax.tree.leaves(f, lambda node: isinstance(node, Loss | Linear | Quadratic)):
        if isinstance(term, Loss):
            yield term.F, getattr(term, term.target_name)
        elif isinstance(term, Linear | Quadratic):
            yield getattr(term, "Q", np.ones(())), term.q
