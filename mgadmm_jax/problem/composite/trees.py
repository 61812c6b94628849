"""Matching a tree of terms with the tree of x."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax

from ...base.pytrees import Tree, is_leaf
from ...smooth.term import SmoothTerm
from .slots import Slot


def is_tree_of_terms(statement: Any) -> bool:
    """A container, and not a term, which may be a pytree too."""
    term = isinstance(statement, SmoothTerm) or hasattr(statement, "prox")
    return not (statement is None or is_leaf(statement) or term)


def branches(name: str, terms: Any, view: Tree) -> Iterator[tuple[str, Any, Tree]]:
    """The name, the term and the view of each branch. A mapping may leave keys out."""
    if isinstance(terms, Mapping) and isinstance(view, Mapping):
        for key, term in terms.items():
            if key not in view:
                raise ValueError(f"{name} has the key {key!r}, but x0 has only {list(view)} there")
            yield f"{name}[{key!r}]", term, view[key]
        return
    (own, structure), (views, wanted) = _children(terms), _children(view)
    if isinstance(view, Slot) or structure != wanted:
        has = "one array" if isinstance(view, Slot) else f"a {type(view).__name__} of {len(views)}"
        raise ValueError(
            f"{name} is a {type(terms).__name__} of {len(own)}, but x0 has {has} there"
        )
    for (path, term), (_, part) in zip(own, views, strict=True):
        yield name + jax.tree_util.keystr(path), term, part


def _children(node: Tree) -> tuple[list, Any]:
    return jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
