"""The part of a state that a loop has to carry. Each array there is written at every step."""

import dataclasses
from typing import Any

from ..base.pytrees import Array
from ..interpreter.programs import interpretable
from ..problem.form import Form, Side
from ..problem.model import Model
from ..problem.state import State, Variable
from .metrics import SlackMetric
from .updates import Scheme


def stored(form: Form, state: State) -> State:
    """The state without the images that are cheaper to make again."""

    def lean(side: Side, at: Variable) -> Variable:
        pairs = zip(side.operators, at.images, strict=True)
        images: Any = tuple(image if A.diagonal is None else None for A, image in pairs)
        return dataclasses.replace(at, images=images)

    return State(lean(form.x, state.x), lean(form.y, state.y), state.z)


def needed(form: Form, scheme: Scheme, state: State) -> State:
    """Only what the next step reads."""
    absent: Any = None
    x, y = (dataclasses.replace(at, subgradient=absent) for at in stored(form, state).variables)
    if isinstance(scheme.x_metrics[0], SlackMetric):
        x = dataclasses.replace(x, blocks=(absent,))
    return State(x, y if y.blocks else state.y, state.z)


def restored(form: Form, state: State) -> State:
    """The state with all of its images."""

    def whole(side: Side, at: Variable) -> Variable:
        parts = zip(side.operators, at.blocks, at.images, strict=True)
        images = (A.apply(x) if image is None and x is not None else image for A, x, image in parts)
        return dataclasses.replace(at, images=tuple(images))

    return State(whole(form.x, state.x), whole(form.y, state.y), state.z)


@interpretable
def read_off(model: Model, state: State) -> tuple[Any, Array]:
    """The solution and the objective at a stored state."""
    form = model.form()
    state = restored(form, state)
    return model.solution(form, state), model.objective(form, state)
