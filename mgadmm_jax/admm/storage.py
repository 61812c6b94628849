"""The part of a state that a loop has to carry. Each array there is written at every step."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ..base.pytrees import Array
from ..interpreter.programs import interpretable
from ..problem.form import Form, Side
from ..problem.model import Model
from ..problem.state import State, Variable
from ..prox.term import Zero
from .metrics import SlackMetric
from .updates import Scheme


def stored(form: Form, state: State) -> State:
    """The state without its constants, and without the images that are cheaper to make again."""

    def lean(side: Side, at: Variable) -> Variable:
        pairs = zip(side.operators, at.images, strict=True)
        images: Any = tuple(image if A.diagonal is None else None for A, image in pairs)
        subgradient: Any = None if isinstance(side.prox, Zero) else at.subgradient
        scale: Any = None if side.traits.trusted else at.majorizer_scale
        return Variable(at.blocks, images, subgradient, scale)

    return State(lean(form.x, state.x), lean(form.y, state.y), state.z)


def needed(form: Form, scheme: Scheme, state: State) -> State:
    """The state with only what the next step reads."""
    absent: Any = None
    x, y = (dataclasses.replace(at, subgradient=absent) for at in stored(form, state).variables)
    if isinstance(scheme.x_metrics[0], SlackMetric):
        x = dataclasses.replace(x, blocks=(absent,))
    return State(x, y, state.z)


def restored(form: Form, state: State) -> State:
    """The state with all that `stored` has left out."""

    def whole(side: Side, at: Variable) -> Variable:
        parts = zip(side.operators, at.blocks, at.images, strict=True)
        images = (A.apply(x) if image is None and x is not None else image for A, x, image in parts)
        zeros = jnp.zeros(side.shapes[0] if side.shapes else (0,), form.c.dtype)
        subgradient = zeros if at.subgradient is None else at.subgradient
        scale = jnp.ones((), form.c.dtype) if at.majorizer_scale is None else at.majorizer_scale
        return Variable(at.blocks, tuple(images), subgradient, scale)

    return State(whole(form.x, state.x), whole(form.y, state.y), state.z)


@interpretable
def read_off(model: Model, state: State) -> tuple[Any, Array]:
    """The solution and the objective at a stored state."""
    form = model.form()
    state = restored(form, state)
    return model.solution(form, state), model.objective(form, state)
