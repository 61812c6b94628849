"""Derivatives that JAX does not offer as they stand."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .fingerprint import equations
from .pytrees import Array, Tree, epsilon, norm, ratio


def symmetric_jacobian(
    function: Callable[[Array], Array], x: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """The value at x of a gradient map, and the product with its Jacobian there.

    A user's function may have a reverse rule alone, or no second derivative at all.
    """
    try:
        value, linear = jax.linearize(function, x)
        names = {eqn.primitive.name for eqn in equations(jax.make_jaxpr(linear)(x).jaxpr)}
        if "custom_lin" not in names:
            return value, linear
        transpose = jax.linear_transpose(linear, x)
        jax.eval_shape(transpose, value)
        return value, lambda direction: transpose(direction)[0]
    except (NotImplementedError, TypeError, ValueError):
        return function(x), lambda direction: _central_difference(function, x, direction)


def _central_difference(function: Callable[[Array], Array], x: Array, direction: Array) -> Array:
    step = epsilon(x) ** (1 / 3) * ratio(jnp.where(jnp.any(x), norm(x), 1), norm(direction), 1)
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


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
