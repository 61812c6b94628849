"""`Conic` once read: its instance of (1), in the user's rows or in a better frame."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Data, pytree
from ..base.reader import Reader
from ..operators.matrices import Matrix
from ..problem.form import Form, Side, slack
from ..problem.model import Certificate, Coordinates, Model, Quality
from ..problem.state import State
from ..prox.cones import ProductCone
from ..prox.shifted import Lowered
from .cone_frames import Frame
from .own_scale import cone_error, reach_of, typical_image
from .quadratic_program import QuadraticProgram


@pytree
class ConicSolution:
    """`x` (n,), the slack `s` (m,) in the cones, and `dual` (m,) in the dual cones."""

    x: Data = None
    s: Data = None
    dual: Data = None


@pytree
class ConeProgram(Model):
    """The user's b is the sum of `b` and `far`, and y is s less `far`."""

    program: QuadraticProgram
    b: Data
    far: Data
    cones: ProductCone | None

    @property
    def rescalable(self) -> bool:  # type: ignore[override]
        curved = self.cones is not None and not self.cones.polyhedral
        return curved and isinstance(self.program.A, Matrix)

    def checked(self, reader: Reader) -> Model:
        return self

    def form(self) -> Form:
        y = Side() if self.cones is None else slack(Lowered(self.cones, self.far), self.b)
        return Form(self.program.x_side(), y, self.b)

    def start(self, form: Form, solution: ConicSolution) -> Coordinates:
        y = jnp.where(self.far > 0, -self.program.A.apply(solution.x), solution.s)
        return (solution.x,), (y,) if self.b.size else (), solution.dual

    def solution(self, form: Form, state: State) -> ConicSolution:
        y = state.y.blocks[0] if self.b.size else jnp.zeros_like(self.b)
        return ConicSolution(state.x.blocks[0], y + self.far, -state.y.subgradient)

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        y = state.y.blocks[0] if self.b.size else jnp.zeros_like(self.b)
        return self.quality(state.x.blocks[0], state.x.image, y, -state.y.subgradient)

    def quality(self, x: Array, image: Array, y: Array, dual: Array) -> Quality:
        binding = self.b + jnp.where(dual == 0, 0, self.far)
        quality = self.program.quality(x, dual, (image, y, -self.b), binding * dual)
        if self.cones is None:
            return quality
        error = cone_error(self.cones, self.program.A, x, y, binding, image + y - self.b)
        return dataclasses.replace(quality, own_scale=error)

    def rescaled(self, solution: ConicSolution) -> Model | None:
        return _Reframed(self, self, Frame.identity(self.b), None).rescaled(solution)


@pytree
class _Reframed(Model):
    """Answers for `outer`, but iterates on `inner`, which has its rows in another frame."""

    outer: ConeProgram
    inner: ConeProgram
    frame: Frame
    x_sizes: Data
    rescalable = True

    def checked(self, reader: Reader) -> Model:
        return self

    def form(self) -> Form:
        return dataclasses.replace(self.inner.form(), x_sizes=self.x_sizes)

    def start(self, form: Form, solution: ConicSolution) -> Coordinates:
        frame = self.frame
        s, dual = frame.forward.apply(solution.s), frame.backward.adjoint(solution.dual)
        return self.inner.start(form, ConicSolution(solution.x, s, dual))

    def solution(self, form: Form, state: State) -> ConicSolution:
        y, dual = self._outer_rows(state)
        return ConicSolution(state.x.blocks[0], y + self.outer.far, dual)

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        x = state.x.blocks[0]
        return self.outer.quality(x, self.outer.program.A.apply(x), *self._outer_rows(state))

    def certificate(self, form: Form, ray: Coordinates) -> Certificate:
        return Certificate(self.frame.forward.adjoint(ray[2]), ray[0][0])

    def rescaled(self, solution: ConicSolution) -> Model | None:
        outer, inner, frame = jax.device_get((self.outer, self.inner, self.frame))
        reach, image = jax.device_get(_typical_point(outer, inner, solution.x))
        s, dual = frame.inside(solution.s, solution.dual)
        step = Frame.balancing(inner.cones, s, dual, np.stack([image, inner.b]))
        if step is None:
            return None
        program = dataclasses.replace(inner.program, A=step.times(inner.program.A))
        inner = dataclasses.replace(inner, program=program, b=step.forward.to_scipy() @ inner.b)
        return _Reframed(outer, inner, frame.then(step), reach)

    def _outer_rows(self, state: State) -> tuple[Array, Array]:
        y, dual = state.y.blocks[0], -state.y.subgradient
        return self.frame.backward.apply(y), self.frame.forward.adjoint(dual)


@jax.jit
def _typical_point(outer: ConeProgram, inner: ConeProgram, x: Array) -> tuple[Array, Array]:
    reach = reach_of(outer.program.A, x, outer.b)
    return reach, typical_image(inner.program.A, reach)
