"""Quadratic programs in OSQP's form, by the primal or by the dual."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..admm.sizes import reach_of, row_sizes
from ..base.arrays import as_array, is_traced
from ..base.pytrees import Array, Data, Tree, inner, pytree, ratio, static, total
from ..base.reader import Reader
from ..base.reductions import maxima
from ..operators.dual import Adjoint
from ..operators.matrices import forgive_rounding
from ..problem.form import Form, Side, quadratic_dual_block, side, slack
from ..problem.model import Certificate, Coordinates, Model, Quality
from ..problem.state import State
from ..prox.calculus import Conjugate
from ..prox.sets import Box
from .own_scale import entry_error
from .quadratic_program import QuadraticProgram, are_stored

ROUTES = ("auto", "primal", "dual")


@pytree
class QPSolution:
    """`x` (n,) and `dual` (m,), with P x + q + A'dual = 0. `dual` is positive at upper bounds."""

    x: Data = None
    dual: Data = None


@pytree
class QP(Model):
    """minimise x'Px / 2 + q'x subject to l <= A x <= u.

    Args:
        P: (n, n), positive semidefinite, dense or sparse: whole, or its upper triangle.
        q: (n,).
        A: (m, n), dense or sparse, or None for no constraints.
        l, u: (m,). None, inf and magnitudes from 1e20 up mean no bound.
        route: "primal" solves a linear system in each iteration. "dual" sweeps over the dual with
            products alone. "auto" takes the dual on a CPU if a sparse factor would fill in.

    A certificate's `multiplier` y has A'y = 0 and u'max(y, 0) + l'min(y, 0) = -1. Its `direction`
    x has P x = 0 and q'x = -1, and A x moves towards no finite bound.

    >>> import mgadmm_jax as mg
    >>> model = QP(P=[[2.0, 0.0], [0.0, 2.0]], q=[0.0, 0.0], A=[[1.0, 1.0]], l=[1.0], u=[1.0])
    >>> mg.solve(model).solution.x.round(4).tolist()
    [0.5, 0.5]
    """

    P: Data
    q: Data
    A: Data = None
    l: Data = None
    u: Data = None
    route: str = static(default="auto")

    def checked(self, reader: Reader) -> Model:
        if self.route not in ROUTES:
            raise ValueError(f"route must be one of {ROUTES}, not {self.route!r}")
        if self.A is None and (self.l is not None or self.u is not None):
            raise ValueError("l or u is given without A; for bounds on x itself pass A=1")
        program = QuadraticProgram.read(reader, self.P, self.q, self.A)
        box = _read_box(reader, program, self.l, self.u)
        fills_in = program.fills_in and reader.profile.host_factor
        dual = self.route == "dual" or (self.route == "auto" and fills_in)
        moves = type(box) is Box and is_traced(box) and reader.is_transformed(box)
        return (_DualQP if dual and program.rows else _PrimalQP)(program, box, moves)

    def fixed_and_vectors(self) -> tuple[Tree, Tree] | None:
        given = [pair for pair in (("l", self.l), ("u", self.u)) if pair[1] is not None]
        bounds = [as_array(*pair) for pair in given]
        if not are_stored(self.P, self.A) or len({a.shape for a in bounds} - {()}) > 1:
            return None
        equations = np.equal(*bounds) if len(bounds) == 2 else None
        fixed = dataclasses.replace(self, q=None, l=equations, u=None)
        return fixed, (self.q, self.l, self.u)


def _read_box(reader: Reader, program: QuadraticProgram, l: Data, u: Data) -> Box:
    read = reader.bounds(("l", "u"), l, u, (program.rows,))
    bounds = [forgive_rounding(program.A, bound) for bound in read]
    one_sided = l is None or u is None or (is_traced(bounds) and any(map(_is_absent, bounds)))
    return (_Inequalities if one_sided else Box)(*bounds)


def _is_absent(bound: Data) -> bool:
    return isinstance(bound, np.ndarray) and bool(np.isinf(bound).all())


@pytree
class _Inequalities(Box):
    """One side is absent, so no row can be an equation."""

    def equality_rows(self) -> Data:
        return False


@pytree
class _PrimalQP(Model):
    """A x - y = 0 with y in the box."""

    program: QuadraticProgram
    box: Box
    equations_move: bool = static()
    objective_sign = 1

    def checked(self, reader: Reader) -> Model:
        return self

    def form(self) -> Form:
        c = jnp.zeros(self.program.rows, self.program.q.dtype)
        y = slack(self.box, c, -1) if c.size else Side()
        return Form(self.program.x_side(), y, c, equations_move=self.equations_move)

    def without_vectors(self) -> Model | None:
        """The factors depend on which rows are equations."""
        box, program = self.box, self.program.without_costs()
        lower, upper = (np.zeros(b.shape, b.dtype) for b in (box.lower, box.upper))
        if type(box) is Box and not self.equations_move:
            if not all(isinstance(bound, np.ndarray) for bound in (box.lower, box.upper)):
                return None
            upper = np.asarray(upper + (box.lower < box.upper))
        else:
            upper += 1
        return _PrimalQP(program, type(box)(lower, upper), self.equations_move)

    def with_vectors(self, reader: Reader, vectors: Tree) -> Model:
        program = dataclasses.replace(self.program, q=reader.vector("q", vectors[0]))
        return type(self)(program, _read_box(reader, program, *vectors[1:]), False)

    def start(self, form: Form, solution: QPSolution) -> Coordinates:
        y = self.box.project(self.program.A.apply(solution.x))
        return (solution.x,), (y,) if y.size else (), solution.dual

    def solution(self, form: Form, state: State) -> QPSolution:
        return QPSolution(state.x.blocks[0], state.y.subgradient)

    def objective(self, form: Form, state: State) -> Array:
        return self.program.objective(self.solution(form, state).x)

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        at = self.solution(form, state)
        image = self.program.A.apply(at.x)
        # A row with a multiplier must sit at that bound, which tests complementarity as well.
        inactive = jnp.where(at.dual < 0, self.box.lower, self.box.project(image))
        y = jnp.where(at.dual > 0, self.box.upper, inactive)
        rounding = None if self.solved_through_dual else of_form.rounding
        quality = self.program.quality(at.x, at.dual, (image, -y), at.dual * y, rounding)
        if not self.program.rows:
            return quality
        A, bounds = self.program.A, jnp.where(y == image, 0, y)
        sizes = row_sizes(A, reach_of(A, at.x, bounds), bounds)
        return dataclasses.replace(quality, own_scale=maxima(abs(ratio(image - y, sizes)))[0])


@pytree
class _DualQP(_PrimalQP):
    """minimise the box's support function at y plus w'Pw / 2, subject to A'y + P w = -q."""

    solved_through_dual = True
    objective_sign = -1

    def form(self) -> Form:
        program = self.program
        multiplier = Adjoint(program.A), (program.rows,), None
        x = side(multiplier, quadratic_dual_block(program.P, program.q), prox=Conjugate(self.box))
        return Form(x, Side(), -program.q)

    def without_vectors(self) -> None:
        return None

    def start(self, form: Form, solution: QPSolution) -> Coordinates:
        return (solution.dual, solution.x), (), -solution.x

    def solution(self, form: Form, state: State) -> QPSolution:
        return QPSolution(-state.z, self.box.domain_support(state.x.blocks[0])[0])

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        """The costs are this form's c, so the check of its columns does not see them."""
        quality = super().assess(form, state, of_form)
        at, program = self.solution(form, state), self.program
        terms = program.P.apply(at.x), program.q, program.A.adjoint(at.dual)
        sizes, curvature = total(map(abs, terms)), inner(at.x, terms[0])
        own = entry_error(total(terms), sizes, program.q, at.x, curvature)
        return dataclasses.replace(quality, own_scale=jnp.maximum(quality.own_scale, own))

    def certificate(self, form: Form, ray: Coordinates) -> Certificate:
        return Certificate(ray[0][0], -ray[2])

    def ray(self, form: Form, certificate: Certificate) -> Coordinates:
        return (certificate.multiplier, jnp.zeros_like(form.c)), (), -certificate.direction
