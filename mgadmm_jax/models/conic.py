"""Conic programs in SCS's form."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Data, pytree, static
from ..base.reader import Reader
from ..operators.matrices import forgive_rounding
from ..problem.form import Form, Side, State, slack
from ..problem.model import Coordinates, Model, Quality
from ..prox.cones import PackedPSDCone, SecondOrderCone, product_of_cones
from ..prox.exponential import ExponentialCone
from ..prox.sets import NonNegative, Origin
from ..prox.term import ProxTerm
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
        b: (m,).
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
            frozen = ((key, tuple(np.ravel(sizes).tolist())) for key, sizes in self.cones.items())
            object.__setattr__(self, "cones", tuple(sorted(frozen)))

    def checked(self, reader: Reader) -> "_ReadConic":
        program = QuadraticProgram.read(reader, self.P, self.q, self.A)
        b = forgive_rounding(program.A, reader.array("b", self.b, (program.rows,)))
        pieces = _pieces(self.cones)
        total = sum(shape[0] for _, shape in pieces)
        if total != program.rows:
            raise ValueError(f"cones cover {total} rows, but A has {program.rows}")
        return _ReadConic(program, b, product_of_cones(pieces) if pieces else None)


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
    program: QuadraticProgram
    b: Data
    cones: ProxTerm | None

    def checked(self, reader: Reader) -> Model:
        return self

    def form(self) -> Form:
        y = Side() if self.cones is None else slack(self.cones, self.b)
        return Form(self.program.x_side(), y, self.b)

    def start(self, form: Form, solution: ConicSolution) -> Coordinates:
        return (solution.x,), (solution.s,) if self.b.size else (), solution.dual

    def solution(self, form: Form, state: State) -> ConicSolution:
        s = state.y.blocks[0] if self.b.size else jnp.zeros_like(self.b)
        return ConicSolution(state.x.blocks[0], s, -state.y.subgradient)

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        x, s, dual = vars(self.solution(form, state)).values()
        return self.program.quality(x, dual, (state.x.image, s, -self.b), self.b * dual)
