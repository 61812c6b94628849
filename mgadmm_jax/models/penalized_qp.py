"""The paper's problem (91)."""

import jax
import jax.numpy as jnp

from ..admm.residuals import Forces, relative
from ..base.pytrees import Array, Data, pytree, ratio, safe_sqrt
from ..base.reader import Reader
from ..operators.matrices import Matrix, forgive_rounding
from ..operators.semidefinite import read_semidefinite
from ..operators.structured import Diagonal, image_shape, read_operator
from ..problem.form import Form, side, slack
from ..problem.model import Coordinates, Model, Quality
from ..problem.point import Point
from ..problem.state import State
from ..prox.norms import L1
from ..prox.sets import NonNegative
from ..prox.shifted import Lowered, far_bounds
from ..smooth.losses import SquaredHinge
from ..smooth.quadratic import Quadratic
from ..smooth.term import Sum


@pytree
class PenalizedQP(Model):
    """minimise x'Qx / 2 - b'x + gamma |max(D (d - H x), 0)|^2 / 2 + mu |x|_1 with H x <= c.

    D scales each row of H to unit norm; a zero row has no penalty.

    Args:
        Q: (n, n), positive semidefinite. `operators.Gram(F)` keeps F'F factored.
        b: (n,).
        H: (m, n), a matrix or an operator.
        c: (m,). inf and numbers from 1e20 up mean no bound.
        mu: a weight, or n of them.
        gamma: a weight. If it is positive, `d` is required.
        d: (m,).

    The solution is a `Point`, with the slack y = c - H x >= 0 and its multiplier z >= 0. The
    residuals are the two parts of the paper's Res, relative to 1 + |c| and 1 + |b|. A certificate's
    `multiplier` has z >= 0, H'z = 0 and c'z = -1. Its `direction` has Q x = 0 and H x <= 0, and
    lowers the objective at rate 1.

    >>> import mgadmm_jax as mg
    >>> model = PenalizedQP(Q=[[1.0]], b=[5.0], H=[[1.0]], c=[3.0], mu=1.0)
    >>> mg.solve(model).solution.x.round(4).tolist()
    [3.0]
    """

    Q: Data
    b: Data
    H: Data
    c: Data
    mu: Data
    gamma: Data = 0.0
    d: Data = None

    def checked(self, reader: Reader) -> "PenalizedQP":
        b = reader.vector("b", self.b)
        H = read_operator(reader, "H", self.H)
        rows = image_shape("H", H, b.shape)
        gamma = reader.weight("gamma", self.gamma)
        if self.d is None:
            reader.require(gamma == 0, "d is required when gamma is positive")
        return PenalizedQP(
            read_semidefinite(reader, "Q", self.Q, b.shape),
            b,
            H,
            forgive_rounding(H, reader.right_side("c", self.c, rows, True)),
            reader.weight("mu", self.mu, b.shape),
            gamma,
            None if self.d is None else reader.array("d", self.d, rows),
        )

    def form(self) -> Form:
        hinge = Sum()
        if self.d is not None:
            D = ratio(1, safe_sqrt(self._row_squares()))
            hinge = Sum((SquaredHinge(Diagonal(D), D * self.d),), (self.gamma,))
        block = self.H, self.b.shape, Quadratic(self.Q, -self.b)
        x = side(block, prox=L1(self.mu), of_image=hinge)
        near, far = far_bounds(self.c, True)
        return Form(x, slack(Lowered(NonNegative(), far), near), near)

    def start(self, form: Form, solution: Point) -> Coordinates:
        y = jnp.where(form.c == self.c, solution.y, -self.H.apply(solution.x))
        return (solution.x,), (y,), solution.z

    def solution(self, form: Form, state: State) -> Point:
        return Point(state.x.blocks[0], state.y.blocks[0] + (self.c - form.c), -state.y.subgradient)

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        violation = state.x.image + state.y.image - form.c
        binding = jnp.where(state.z == 0, form.c, self.c)
        stationarity = Forces.on(form.x, state.x, state.z).residual
        return Quality(relative(violation, binding), relative(stationarity, self.b))

    def _row_squares(self) -> Array:
        if isinstance(self.H, Matrix | Diagonal):
            return self.H.row_squares(jnp.ones_like(self.b))
        rows = jnp.arange(len(self.c))
        return jax.lax.map(
            lambda i: jnp.sum(self.H.adjoint((rows == i).astype(self.c.dtype)) ** 2), rows
        )
