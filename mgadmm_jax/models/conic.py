"""Conic programs in SCS's form."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Data, pytree, static
from ..base.reader import Reader
from ..operators.matrices import Matrix, forgive_rounding
from ..problem.form import Form, Side, State, slack
from ..problem.model import Certificate, Coordinates, Model, Quality
from ..prox.cones import PackedPSDCone, ProductCone, SecondOrderCone, product_of_cones
from ..prox.exponential import ExponentialCone
from ..prox.sets import NonNegative, Origin
from ..prox.shifted import Lowered, far_bounds
from .cone_frames import Frame
from .own_scale import cone_error, reach_of, typical_image
from .quadratic_program import QuadraticProgram

CONE_KEYS = ("z", "l", "q", "s", "ep")


@pytree
class ConicSolution:
    """`x` (n,), the slack `s` (m,) in the cones, and `dual` (m,) in the dual cones."""

    x: Data = None
    s: Data = None
    dual: Data = None


@pytree
class Conic(Model):
    """minimise x'Px / 2 + q'x subject to A x + s = b, with s in a product of cones.

    Args:
        P: (n, n), positive semidefinite, whole or its upper triangle, or None.
        q: (n,).
        A: (m, n), dense or sparse.
        b: (m,). In a non-negative row, inf and numbers from 1e20 up mean no bound.
        cones: SCS's dict. The rows come in this order: "z" zeros, "l" non-negative entries, a
            second-order cone for each length in "q", a PSD cone for each order in "s", and "ep"
            exponential cones. A PSD matrix is its lower triangle by columns, with the entries off
            the diagonal times sqrt(2).

    At the solution P x + q + A'dual = 0. A certificate's `multiplier` y lies in the dual cones,
    with A'y = 0 and b'y = -1. Its `direction` x has P x = 0, q'x = -1 and -A x in the cones.

    >>> import mgadmm_jax as mg
    >>> model = Conic(None, q=[1.0], A=[[-1.0], [0.0], [0.0]], b=[0, 3, 4], cones={"q": [3]})
    >>> mg.solve(model).solution.x.round(4).tolist()
    [5.0]
    """

    P: Data
    q: Data
    A: Data
    b: Data
    cones: Any = static()

    def __post_init__(self) -> None:
        if isinstance(self.cones, Mapping):  # Static structure must be hashable.
            frozen = ((str(key), _as_tuple(key, sizes)) for key, sizes in self.cones.items())
            object.__setattr__(self, "cones", tuple(sorted(frozen, key=lambda pair: pair[0])))

    def checked(self, reader: Reader) -> "_ReadConic":
        program = QuadraticProgram.read(reader, self.P, self.q, self.A)
        pieces = _pieces(self.cones)
        total = sum(shape[0] for _, shape in pieces)
        if total != program.rows:
            raise ValueError(f"cones cover {total} rows, but A has {program.rows}")
        linear = [np.full(shape, isinstance(cone, NonNegative)) for cone, shape in pieces]
        inequalities = np.concatenate([np.zeros(0, bool), *linear])
        b = reader.right_side("b", self.b, (program.rows,), inequalities)
        near, far = far_bounds(forgive_rounding(program.A, b), inequalities)
        return _ReadConic(program, near, far, product_of_cones(pieces) if pieces else None)


def _as_tuple(key: Any, sizes: Any) -> tuple:
    try:
        return tuple(np.ravel(sizes).tolist())
    except ValueError:
        raise ValueError(f"cones[{key!r}] must be a number or a flat list of them") from None


def _pieces(cones: Any) -> list[tuple[Any, tuple[int]]]:
    if not isinstance(cones, tuple):
        raise TypeError(f"cones must be a dict with keys among {CONE_KEYS}")
    sizes: dict[str, list[int]] = {key: [] for key in CONE_KEYS}
    for key, given in cones:
        if not any(given):
            continue
        if key not in sizes:
            raise ValueError(f"cones has the key {key!r}; only {CONE_KEYS} are supported")
        if any(not isinstance(size, int | float) or size < 0 or size % 1 for size in given):
            raise ValueError(f"cones[{key!r}] must hold non-negative integers")
        sizes[key] = [int(size) for size in given if size]
    return [
        *((Origin(), (size,)) for size in sizes["z"]),
        *((NonNegative(), (size,)) for size in sizes["l"]),
        *((SecondOrderCone(), (size,)) for size in sizes["q"]),
        *((PackedPSDCone(order), (order * (order + 1) // 2,)) for order in sizes["s"]),
        *[(ExponentialCone(), (3,))] * sum(sizes["ep"]),
    ]


@pytree
class _ReadConic(Model):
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

    outer: _ReadConic
    inner: _ReadConic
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
def _typical_point(outer: _ReadConic, inner: _ReadConic, x: Array) -> tuple[Array, Array]:
    reach = reach_of(outer.program.A, x, outer.b)
    return reach, typical_image(inner.program.A, reach)
