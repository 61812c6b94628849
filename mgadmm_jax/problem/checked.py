"""A `Problem` that is (1) as it stands, once read."""

import dataclasses

import jax.numpy as jnp

from ..base.pytrees import (
    Array,
    Blocks,
    Data,
    Shape,
    Tree,
    inner,
    largest,
    max_norm,
    pytree,
    ratio,
    static,
)
from .domain import has_a_barrier, inside
from .form import Form, Side
from .model import OBJECTIVE_SLACK, Certificate, Coordinates, Model, Quality
from .point import Point
from .state import State


@pytree
class CheckedProblem(Model):
    """A `Problem` once read."""

    x: Side
    y: Side
    c: Data
    shift: Data  # the user's y less ours, or None
    x0: Data
    image: Shape = static()
    tupled: tuple[bool, bool] = static()
    constrained: bool = static()

    @property
    def is_one_real_vector(self) -> bool:
        """Whether a solution's x holds just the entries of the form's."""
        return not self.y.shapes

    def form(self) -> Form:
        return Form(self.x, self.y, jnp.broadcast_to(self.c, self.image))

    def cold_start(self, form: Form) -> Coordinates:
        x, y = inside(form, form.x, None if self.x0 is None else (self.x0,)), inside(form, form.y)
        if self.x0 is not None and form.y.is_bare:
            y = (ratio(form.c - form.x.images(x)[0], form.y.operators[0].diagonal),)
        return x, y, jnp.zeros_like(form.c)

    def start(self, form: Form, solution: Point) -> Coordinates:
        def blocks(value: Tree) -> Blocks:
            return () if value is None else value if isinstance(value, tuple) else (value,)

        z = solution.z if self.constrained else jnp.zeros_like(form.c)
        x, y = blocks(solution.x), blocks(solution.y)
        if self.shift is not None:
            implied = (form.c - sum(form.x.images(x))) / form.y.operators[0].diagonal
            y = (jnp.where(self.shift == 0, y[0], implied),)
        return x, y, z

    def solution(self, form: Form, state: State) -> Point:
        y = state.y.blocks if self.shift is None else (state.y.blocks[0] + self.shift,)
        return self._point(state.x.blocks, y, state.z)

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        """A slack takes up a huge entry of c, so the other side shows the usual size of a row."""
        Ax, By = state.x.image, state.y.image
        worths = [of_form.at_stake] if has_a_barrier(form) else []
        if form.y.is_bare and form.c.dtype == "float64":  # A huge cost makes a tiny violation dear.
            worths.append(abs(inner(state.z, Ax + By - form.c)))
        if worths:
            worth = largest(*worths) / (1 + abs(self.objective(form, state)))
            of_form = dataclasses.replace(of_form, unreported=worth / OBJECTIVE_SLACK)
        if not (form.y.is_slack or form.x.is_slack) or not form.c.size:
            return of_form
        usual = 1 + max_norm(Ax if form.y.is_slack else By)
        error = max_norm((Ax + By - form.c) / (abs(Ax) + abs(By) + abs(form.c) + usual))
        return dataclasses.replace(of_form, own_scale=error)

    def certificate(self, form: Form, ray: Coordinates) -> Certificate:
        return Certificate(ray[2], self._point(ray[0], ray[1], None))

    def ray(self, form: Form, certificate: Certificate) -> Coordinates:
        direction = certificate.direction
        unshifted = dataclasses.replace(self, shift=None)
        return unshifted.start(form, Point(direction.x, direction.y, certificate.multiplier))

    def _point(self, x: Blocks, y: Blocks, z: Array | None) -> Point:
        first = x if self.tupled[0] else x[0]
        second = y if self.tupled[1] else y[0] if y else None
        return Point(first, second, z if self.constrained else None)
