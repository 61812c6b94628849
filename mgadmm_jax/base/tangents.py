"""Derivatives along only those leaves that vary, for rules that take symbolic zeros."""

from collections.abc import Callable

import jax
from jax.custom_derivatives import SymbolicZero

from .pytrees import Array, Tree


def nonzero_tangents(tangents: Tree) -> dict[int, Array]:
    """The tangents that are not known to be zero, by the index of their leaf."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return {index: leaf for index, leaf in leaves if not isinstance(leaf, SymbolicZero)}


def partial_jvp(function: Callable[[Tree], Tree], tree: Tree, changes: dict[int, Array]) -> Tree:
    """The derivative of `function` at `tree`, when its leaves of these indices change."""
    leaves, structure = jax.tree.flatten(tree)

    def of_moved(moved: dict[int, Array]) -> Tree:
        return function(
            jax.tree.unflatten(structure, [moved.get(*pair) for pair in enumerate(leaves)])
        )

    return jax.jvp(of_moved, ({index: leaves[index] for index in changes},), (changes,))[1]
