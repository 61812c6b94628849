"""`Conic` once read: its instance of (1)."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Data, Tree, pytree, static
from ..base.reader import Reader
from ..operators.matrices import forgive_rounding
from ..problem.form import Form, Side, slack
from ..problem.model import Coordinates, Model, Quality
from ..problem.state import State
from ..prox.cones import ProductCone
from ..prox.shifted import Lowered, far_bounds
from .own_scale import cone_error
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
    linear: tuple[int, int] = static()  # where the non-negative rows begin and end

    @classmethod
    def read(
        cls,
        reader: Reader,
        program: QuadraticProgram,
        b: Data,
        cones: ProductCone | None,
        linear: tuple[int, int],
    ) -> "ConeProgram":
        inequalities = np.zeros(program.rows, bool)
        inequalities[slice(*linear)] = True
        b = reader.right_side("b", b, (program.rows,), inequalities)
        near, far = far_bounds(forgive_rounding(program.A, b), inequalities)
        return cls(program, near, far, cones, linear)

    def checked(self, reader: Reader) -> Model:
        return self

    def form(self) -> Form:
        y = Side() if self.cones is None else slack(Lowered(self.cones, self.far), self.b)
        return Form(self.program.x_side(), y, self.b)

    def without_vectors(self) -> Model:
        zeros = np.zeros(self.b.shape, self.b.dtype)
        return ConeProgram(self.program.without_costs(), zeros, zeros, self.cones, self.linear)

    def with_vectors(self, reader: Reader, vectors: Tree) -> Model:
        program = dataclasses.replace(self.program, q=reader.vector("q", vectors[0]))
        return self.read(reader, program, vectors[1], self.cones, self.linear)

    def start(self, form: Form, solution: ConicSolution) -> Coordinates:
        y = jnp.where(self.far > 0, -self.program.A.apply(solution.x), solution.s)
        return (solution.x,), (y,) if self.b.size else (), solution.dual

    def solution(self, form: Form, state: State) -> ConicSolution:
        y = state.y.blocks[0] if self.b.size else jnp.zeros_like(self.b)
        return ConicSolution(state.x.blocks[0], y + self.far, -state.y.subgradient)

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        y = state.y.blocks[0] if self.b.size else jnp.zeros_like(self.b)
        (x,), image, dual = state.x.blocks, state.x.image, -state.y.subgradient
        binding = self.b + jnp.where(dual == 0, 0, self.far)
        quality = self.program.quality(
            x, dual, (image, y, -self.b), binding * dual, of_form.rounding
        )
        if self.cones is None:
            return quality
        error = cone_error(self.cones, self.program.A, x, y, binding, image + y - self.b)
        return dataclasses.replace(quality, own_scale=error)
