"""The iterate of (17)."""

import dataclasses
import functools

import chex
import jax.numpy as jnp

from ..base.pytrees import Array, Blocks, Data, Tree, pytree
from .form import Form, Side


@pytree
class Variable:
    """x or y, with what the iteration knows about it."""

    blocks: Blocks
    images: Blocks  # A_i x_i, carried so that no product is made twice
    subgradient: Array  # of the prox term at the first block
    majorizer_scale: Array  # the factor on the majorizer, which backtracking raises
    subspaces: Tree = None  # that a low-rank prox has just found, for its stage to keep

    @property
    def image(self) -> Data:
        return functools.reduce(jnp.add, self.images) if self.images else 0.0


@pytree
class State:
    """The iterate (x, y, z) of (17)."""

    x: Variable
    y: Variable
    z: Array

    @property
    def variables(self) -> tuple[Variable, Variable]:
        return self.x, self.y

    @property
    def coordinates(self) -> tuple[Blocks, Blocks, Array]:
        return self.x.blocks, self.y.blocks, self.z

    def with_majorizer_scales(self, of_x: Array, of_y: Array) -> "State":
        x = dataclasses.replace(self.x, majorizer_scale=of_x)
        y = dataclasses.replace(self.y, majorizer_scale=of_y)
        return State(x, y, self.z)


def state_at(form: Form, x: Blocks, y: Blocks, z: Array) -> State:
    """The state at a point that no step has produced."""

    chex.assert_equal_shape([z, form.c])

    def variable(side: Side, blocks: Blocks) -> Variable:
        chex.assert_shape(blocks, list(side.shapes))
        chex.assert_type(blocks, z.dtype)
        subgradient = jnp.zeros(side.shapes[0] if blocks else (0,), z.dtype)
        return Variable(blocks, side.images(blocks), subgradient, jnp.ones((), z.dtype))

    return State(variable(form.x, x), variable(form.y, y), z)
