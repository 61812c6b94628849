"""`Conic` once read: its instance of (1)."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..admm.sizes import cone_error, reach_of
from ..base.pytrees import Array, Data, Tree, pytree, static
from ..base.reader import Reader
from ..problem.form import Form, Side, slack
from ..problem.model import Certificate, Coordinates, Model, Quality
from ..problem.state import State
from ..prox.cones import ProductCone
from ..prox.shifted import Lowered, far_bounds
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
    cones: ProductCone | None  # of the rows that are left in A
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
        inequalities = np.zeros(program.height, bool)
        inequalities[slice(*linear)] = True
        b = reader.right_side("b", b, (program.height,), inequalities)
        near, far = far_bounds(program.forgiving(b), inequalities)
        return cls(program, near, far, cones, linear)

    def form(self) -> Form:
        b, far, on_x = self.b, self.far, None
        if moved := self.program.bound_rows:
            rows, on_x = moved.split(self.program.A, *self._bounds())
            far = jnp.where(jnp.isinf(rows.upper), np.inf, moved.of_kept(far))
            b = jnp.where(far > 0, 0, rows.upper)
        y = Side() if self.cones is None else slack(Lowered(self.cones, far), b)
        return Form(self.program.x_side(on_x), y, b)

    def without_vectors(self) -> Model:
        zeros = np.zeros(self.b.shape, self.b.dtype)
        return ConeProgram(self.program.without_costs(), zeros, zeros, self.cones, self.linear)

    def with_vectors(self, reader: Reader, vectors: Tree) -> Model:
        program = dataclasses.replace(self.program, q=reader.vector("q", vectors[0]))
        return self.read(reader, program, vectors[1], self.cones, self.linear)

    def start(self, form: Form, solution: ConicSolution) -> Coordinates:
        s, dual, moved = solution.s, solution.dual, self.program.bound_rows
        s, dual = (moved.of_kept(s), moved.of_kept(dual)) if moved else (s, dual)
        y = jnp.where(_far(form) > 0, -self.program.A.apply(solution.x), s)
        return (solution.x,), (y,) if self.b.size else (), dual

    def solution(self, form: Form, state: State) -> ConicSolution:
        y = state.y.blocks[0] if self.b.size else jnp.zeros_like(self.b)
        (x,), s, dual = state.x.blocks, y + _far(form), -state.y.subgradient
        if moved := self.program.bound_rows:
            of_moved = jnp.maximum(self.b + self.far - moved.moved.apply(x), 0)
            s = of_moved.at[moved.kept].set(s, mode="drop")
            dual = moved.multipliers(*self._bounds(), dual, state.x.subgradient)
        return ConicSolution(x, s, dual)

    def certificate(self, form: Form, ray: Coordinates) -> Certificate:
        z, moved = ray[2], self.program.bound_rows
        z = moved.multipliers(*self._bounds(), z, -self.program.A.adjoint(z)) if moved else z
        return Certificate(z, ray[0][0])

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        y, b = state.y.blocks[0] if self.b.size else jnp.zeros_like(self.b), form.c
        (x,), image, dual = state.x.blocks, state.x.image, -state.y.subgradient
        binding = b + jnp.where(dual == 0, 0, _far(form))
        quality = self.program.quality(
            x, dual, (image, y, -b), binding * dual, of_form.rounding, state.x.subgradient
        )
        if self.cones is None:
            return quality
        reach = reach_of(self.program.A, x, binding, form.x.prox.bounds(x) or ())
        error = cone_error(self.cones, self.program.A, reach, y, binding, image + y - b)
        return dataclasses.replace(quality, own_scale=error)

    def _bounds(self) -> tuple[Array, Array]:
        """Those of A x, as the non-negative rows have them."""
        return jnp.full_like(self.b, -np.inf), self.b + self.far


def _far(form: Form) -> Data:
    return form.y.prox.depth if isinstance(form.y.prox, Lowered) else 0.0
