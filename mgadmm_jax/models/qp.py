"""Quadratic programs in OSQP's form, by the primal or by the dual."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..admm.sizes import entry_error, reach_of, row_sizes
from ..base.arrays import as_array, is_traced, namespace
from ..base.pytrees import Array, Data, Tree, inner, pytree, ratio, static, total
from ..base.reader import Reader
from ..base.reductions import maxima
from ..operators.dual import Adjoint
from ..operators.stacked import extracted
from ..problem.form import Form, Side, quadratic_dual_block, side, slack
from ..problem.model import Certificate, Coordinates, Model, Quality
from ..problem.state import State
from ..prox.calculus import Conjugate
from ..prox.sets import Box
from .quadratic_program import QuadraticProgram, are_stored

ROUTES = ("auto", "primal", "dual")


@pytree
class QPSolution:
    """`x` (n,), `dual` (m,) and `bound_dual` (n,), with P x + q + A'dual + bound_dual = 0.

    Multipliers are positive at upper bounds. `bound_dual` is None without `lb` and `ub`.
    """

    x: Data = None
    dual: Data = None
    bound_dual: Data = None


@pytree
class QP(Model):
    """minimise x'Px / 2 + q'x subject to l <= A x <= u and lb <= x <= ub.

    Args:
        P: (n, n), positive semidefinite, dense or sparse: whole, or its upper triangle.
        q: (n,).
        A: (m, n), dense or sparse, or None for no rows.
        l, u: (m,). None, inf and magnitudes from 1e20 up mean no bound.
        lb, ub: (n,) or scalars, likewise.
        route: "primal" iterates on x. "dual" sweeps over the dual with products alone. "auto" takes
            the dual if P is not diagonal and no factor is affordable.

    A certificate's `multiplier` y has u'max(y, 0) + l'min(y, 0) + ub'max(s, 0) + lb'min(s, 0) = -1,
    for s = -A'y. Its `direction` x has P x = 0 and q'x = -1, and meets no finite bound.

    >>> import mgadmm_jax as mg
    >>> model = QP(P=[[2.0, 0.0], [0.0, 2.0]], q=[0.0, 0.0], A=[[1.0, 1.0]], l=[1.0], ub=[0.2, 9])
    >>> mg.solve(model).solution.x.round(4).tolist()
    [0.2, 0.8]
    """

    P: Data
    q: Data
    A: Data = None
    l: Data = None
    u: Data = None
    lb: Data = None
    ub: Data = None
    route: str = static(default="auto")

    def checked(self, reader: Reader) -> Model:
        if self.route not in ROUTES:
            raise ValueError(f"route must be one of {ROUTES}, not {self.route!r}")
        if self.A is None and (self.l is not None or self.u is not None):
            raise ValueError("l or u is given without A; for bounds on x itself pass lb and ub")
        given = QuadraticProgram.read(reader, self.P, self.q, self.A)
        with_bounds = self.lb is not None or self.ub is not None
        program = given.arranged(reader.profile, (0, given.rows), with_bounds)
        box = _read_box(reader, program, self.l, self.u, self.lb, self.ub)
        by_products = not program.has_factor and program.P.diagonal is None
        dual = self.route == "dual" or (self.route == "auto" and by_products)
        moves = type(box) is Box and is_traced(box) and reader.is_transformed(box)
        return (_DualQP if dual and program.rows else _PrimalQP)(program, box, moves, with_bounds)

    def fixed_and_vectors(self) -> tuple[Tree, Tree] | None:
        equations = []
        for names in ("l", "u"), ("lb", "ub"):
            given = [(name, getattr(self, name)) for name in names]
            bounds = [as_array(*pair) for pair in given if pair[1] is not None]
            if not are_stored(self.P, self.A) or len({a.shape for a in bounds} - {()}) > 1:
                return None
            equations.append(np.equal(*bounds) if len(bounds) == 2 else None)
        fixed = dataclasses.replace(self, q=None, l=equations[0], u=None, lb=equations[1], ub=None)
        return fixed, (self.q, self.l, self.u, self.lb, self.ub)


def _read_box(reader: Reader, program: QuadraticProgram, *limits: Data) -> Box:
    """The bounds of all rows, from l, u, lb and ub."""
    (l, u, lb, ub), size = limits, len(program.q)
    with_bounds = lb is not None or ub is not None
    rows = program.height - with_bounds * size
    pairs = [reader.bounds(("l", "u"), l, u, (rows,))]
    pairs += [reader.bounds(("lb", "ub"), lb, ub, (size,))] if with_bounds else []
    one_sided = all(any(map(_is_absent, pair)) for pair in pairs)
    one_sided &= l is None or u is None or is_traced(pairs)
    bounds = pairs[0]
    if with_bounds:
        xp = namespace(*jax.tree.leaves(pairs))
        bounds = [
            xp.concatenate([xp.broadcast_to(first, (rows,)), xp.broadcast_to(second, (size,))])
            for first, second in zip(*pairs, strict=True)
        ]
    return (_Inequalities if one_sided else Box)(*map(program.forgiving, bounds))


def _is_absent(bound: Data) -> bool:
    return isinstance(bound, np.ndarray) and bool(np.isinf(bound).all())


@pytree
class _Inequalities(Box):
    """One side is absent, so no row can be an equation."""

    def equality_rows(self) -> Data:
        return False


@pytree
class _PrimalQP(Model):
    """A x - y = 0 with y in a box. `box` bounds all rows: A's, and then any for `lb` and `ub`."""

    program: QuadraticProgram
    box: Box
    equations_move: bool = static()
    with_bounds: bool = static()
    # The user's objective is `sense` times ours, plus the constant.
    sense: int = static(default=1)
    constant: float = static(default=0.0)

    @property
    def objective_sign(self) -> int:
        return -self.sense if self.solved_through_dual else self.sense

    def form(self) -> Form:
        c, (box, on_x) = jnp.zeros(self.program.rows, self.program.q.dtype), self._boxes()
        y = slack(box, c, -1) if c.size else Side()
        moves = self.equations_move and not on_x
        return Form(self.program.x_side(on_x), y, c, equations_move=moves)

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
        return dataclasses.replace(self, program=program, box=type(box)(lower, upper))

    def with_vectors(self, reader: Reader, vectors: Tree) -> Model:
        program = dataclasses.replace(self.program, q=reader.vector("q", vectors[0]))
        box = _read_box(reader, program, *vectors[1:])
        return dataclasses.replace(self, program=program, box=box, equations_move=False)

    def start(self, form: Form, solution: QPSolution) -> Coordinates:
        y = self._boxes()[0].project(self.program.A.apply(solution.x))
        return (solution.x,), (y,) if y.size else (), self._of_kept_rows(solution)

    def solution(self, form: Form, state: State) -> QPSolution:
        x, *multipliers = self._point(form, state)
        return QPSolution(x, *self._of_all_rows(*multipliers))

    def objective(self, form: Form, state: State) -> Array:
        own = self.program.objective(self._point(form, state)[0])
        return self.sense * own + self.constant

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        (x, dual, of_bounds), box = self._point(form, state), self._row_box(form)
        image = self.program.A.apply(x)
        # A row with a multiplier must sit at that bound, which tests complementarity as well.
        y = jnp.where(dual > 0, box.upper, jnp.where(dual < 0, box.lower, box.project(image)))
        rounding = None if self.solved_through_dual else of_form.rounding
        quality = self.program.quality(x, dual, (image, -y), dual * y, rounding, of_bounds)
        if not self.program.rows:
            return quality
        A, bounds = self.program.A, jnp.where(y == image, 0, y)
        active = [jnp.where(of_bounds == 0, 0, x)] if self.program.bound_rows else []
        sizes = row_sizes(A, reach_of(A, x, bounds, active), bounds)
        return dataclasses.replace(quality, own_scale=maxima(abs(ratio(image - y, sizes)))[0])

    def certificate(self, form: Form, ray: Coordinates) -> Certificate:
        z, x = (ray[0][0], -ray[2]) if self.solved_through_dual else (ray[2], ray[0][0])
        return Certificate(self._of_all_rows(z, -self.program.A.adjoint(z))[0], x)

    def ray(self, form: Form, certificate: Certificate) -> Coordinates:
        z, x = certificate.multiplier, certificate.direction
        if self.with_bounds:
            z = jnp.concatenate([z, -self.program.A.adjoint(jnp.pad(z, (0, len(x))))])
        if self.solved_through_dual:
            return (z, jnp.zeros_like(x)), (), -x
        return (x,), form.zeros(form.y), z

    def _boxes(self) -> tuple[Box, Box | None]:
        """That of the rows that are left in A, and that of x if others have become bounds."""
        moved, box = self.program.bound_rows, self.box
        return moved.split(self.program.A, box.lower, box.upper) if moved else (box, None)

    def _row_box(self, form: Form) -> Any:
        return form.y.prox if self.program.rows else self.box

    def _point(self, form: Form, state: State) -> tuple[Array, Array, Array]:
        """x, the multipliers of the rows that are left in A, and those of the box of x."""
        return state.x.blocks[0], state.y.subgradient, state.x.subgradient

    def _of_all_rows(self, z: Array, of_bounds: Array) -> tuple[Array, Array | None]:
        """The multipliers as the user has stated the problem."""
        if moved := self.program.bound_rows:
            z = moved.multipliers(self.box.lower, self.box.upper, z, of_bounds)
        rows = len(z) - len(self.program.q)
        return (extracted(z, 0, (rows,)), z[rows:]) if self.with_bounds else (z, None)

    def _of_kept_rows(self, solution: QPSolution) -> Array:
        z = jnp.append(solution.dual, solution.bound_dual) if self.with_bounds else solution.dual
        return moved.of_kept(z) if (moved := self.program.bound_rows) else z


@pytree
class _DualQP(_PrimalQP):
    """minimise w'Pw / 2 plus the boxes' support functions at y and s, with A'y + P w + s = -q."""

    solved_through_dual = True

    def form(self) -> Form:
        program, (box, on_x) = self.program, self._boxes()
        multiplier = Adjoint(program.A), (program.rows,), None
        x = side(multiplier, quadratic_dual_block(program.P, program.q), prox=Conjugate(box))
        return Form(x, slack(Conjugate(on_x), program.q) if on_x else Side(), -program.q)

    def without_vectors(self) -> None:
        return None

    def start(self, form: Form, solution: QPSolution) -> Coordinates:
        blocks = self._of_kept_rows(solution), solution.x
        rest = (form.c - total(form.x.images(blocks)),) if form.y.shapes else ()
        return blocks, rest, -solution.x

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        """The costs are this form's c, so the check of its columns does not see them."""
        quality = super().assess(form, state, of_form)
        (x, dual, of_bounds), program = self._point(form, state), self.program
        terms = program.P.apply(x), program.q, program.A.adjoint(dual), of_bounds
        sizes, curvature = total(map(abs, terms)), inner(x, terms[0])
        own = entry_error(total(terms), sizes, program.q, x, curvature)
        return dataclasses.replace(quality, own_scale=jnp.maximum(quality.own_scale, own))

    def _row_box(self, form: Form) -> Any:
        return form.x.prox.term  # type: ignore[attr-defined]

    def _point(self, form: Form, state: State) -> tuple[Array, Array, Array]:
        dual = self._row_box(form).domain_support(state.x.blocks[0])[0]
        if not form.y.shapes:
            return -state.z, dual, jnp.zeros_like(state.z)
        box, of_bounds = form.y.prox.term, state.y.blocks[0]  # type: ignore[attr-defined]
        x = jnp.where(of_bounds > 0, box.upper, jnp.where(of_bounds < 0, box.lower, -state.z))
        return jnp.where(jnp.isinf(x), -state.z, box.project(x)), dual, of_bounds
