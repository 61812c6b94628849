"""Linear, quadratic and doubly non-negative semidefinite programs, through the dual."""

import math
from typing import Any

import jax.numpy as jnp

from ..admm.residuals import relative_of
from ..admm.sizes import entry_error
from ..base.pytrees import Array, Data, Tree, inner, pytree, static
from ..base.reader import Reader
from ..base.reductions import squares, sums
from ..operators.equations import (
    BlockDiagonal,
    Combination,
    block_domain,
    join_blocks,
    read_equations,
    split_blocks,
)
from ..operators.semidefinite import read_semidefinite
from ..operators.structured import Identity, read_operator
from ..problem.form import Form, quadratic_dual_block, side, slack
from ..problem.model import Certificate, Coordinates, Model, Quality, relative_gap
from ..problem.state import State
from ..prox.cones import product_of_cones
from ..prox.sets import NonNegative
from ..prox.spectral import PSDCone
from ..prox.term import Zero
from ..smooth.quadratic import Linear


@pytree
class SDPSolution:
    """X, and y (m,), S PSD and N >= 0 with C + Q X - sum_i y_i A_i = S + N.

    `X`, `S` and `N` have the shape of C, or are tuples like it. N is zero unless `nonnegative`.
    """

    X: Tree = None
    y: Data = None
    S: Tree = None
    N: Tree = None


@pytree
class SDP(Model):
    """minimise <X, Q X> / 2 + <C, X> subject to <A_i, X> = b_i, X PSD, and X >= 0 if asked.

    Args:
        C: (n, n), symmetric. A tuple makes X block diagonal; `A` and `Q` are then tuples too.
        A: (m, n, n), a sparse (m, n * n) matrix, or an operator from X to (m,). Only the symmetric
            part of each A_i counts.
        b: (m,).
        Q: a positive semidefinite map of X: a scalar, `operators.Diagonal(weights)`, a matrix on
            the flattened X, or any operator.
        nonnegative: whether X >= 0 as well.

    A certificate's `multiplier` y has b'y = 1 with -sum_i y_i A_i PSD. With `nonnegative` it is a
    pair (y, N), and -sum_i y_i A_i - N is PSD. Its `direction` X keeps the constraints, with
    Q X = 0 and <C, X> = -1.

    >>> import mgadmm_jax as mg
    >>> smallest_eigenvalue = SDP(C=[[2.0, 1.0], [1.0, 2.0]], A=[[[1, 0], [0, 1]]], b=[1.0])
    >>> round(float(mg.solve(smallest_eigenvalue).objective), 4)
    1.0
    """

    C: Data
    A: Data
    b: Data
    Q: Data = None
    nonnegative: bool = static(default=False)

    def checked(self, reader: Reader) -> "_DualSDP":
        C = [reader.symmetric(name, block) for name, block in self._blocks("C").items()]
        orders = tuple(len(block) for block in C)
        flat, b = join_blocks(C), reader.vector("b", self.b, may_be_empty=True)
        A = read_equations(reader, self._blocks("A"), orders, len(b), flat.shape)
        Q = None
        if self.Q is not None:
            parts, domains = [], []
            for (name, part), order in zip(self._blocks("Q").items(), orders, strict=True):
                part = 0.0 if part is None else part
                domains.append(block_domain(name, read_operator(reader, name, part), order))
                parts.append(read_semidefinite(reader, name, part, domains[-1]))
            Q = BlockDiagonal(tuple(parts), orders, tuple(domains))
        return _DualSDP(flat, A, b, Q, orders, isinstance(self.C, tuple), bool(self.nonnegative))

    def _blocks(self, name: str) -> dict[str, Data]:
        value = getattr(self, name)
        count = len(self.C) if isinstance(self.C, tuple) else None
        if count == 0 or (len(value) if isinstance(value, tuple) else None) != count:
            raise ValueError(f"{name} needs one entry for each block: a tuple just when C is one")
        return {name: value} if count is None else {f"{name}[{i}]": v for i, v in enumerate(value)}


@pytree
class _DualSDP(Model):
    """N + Q w + sum_i y_i A_i + S = C, with a sweep over (N, w, y). Its multiplier is X = -w."""

    C: Data
    A: Combination
    b: Data
    Q: BlockDiagonal | None
    orders: tuple[int, ...] = static()
    tupled: bool = static()
    nonnegative: bool = static()
    solved_through_dual = True
    objective_sign = -1

    def form(self) -> Form:
        blocks = self._in_sweep_order(
            (Identity(), self.C.shape, None),
            self.Q and quadratic_dual_block(self.Q, self.C),
            (self.A, self.b.shape, Linear(-self.b)),
        )
        x = side(*blocks, prox=NonNegative() if self.nonnegative else Zero())
        cones = product_of_cones([(PSDCone(), (order, order)) for order in self.orders])
        # Barvinok and Pataki: some solution of a linear SDP has r (r + 1) / 2 <= m.
        rank = (2 * len(self.b)) ** 0.5 if len(blocks) == 1 else math.inf
        return Form(x, slack(cones, self.C), self.C, dual_rank=rank)

    def start(self, form: Form, solution: SDPSolution) -> Coordinates:
        X, S, N = map(self._flat, (solution.X, solution.S, solution.N))
        return self._in_sweep_order(N, -X, solution.y), (S,), X

    def solution(self, form: Form, state: State) -> SDPSolution:
        X, S, N = map(self._shaped, self._matrices(state))
        return SDPSolution(X, state.x.blocks[-1], S, N)

    def objective(self, form: Form, state: State) -> Array:
        X = self._matrices(state)[0]
        return inner(X, self._times_Q(X) / 2 + self.C)

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        (X, S, N), y = self._matrices(state), state.x.blocks[-1]
        image, QX, combination = self.A.adjoint(X), self._times_Q(X), state.x.images[-1]
        violation, stationarity = image - self.b, self.C + QX - combination - S - N
        quadratic, slope, support, *found = sums(
            *(X * QX, X * self.C, self.b * y, y * violation, X * stationarity),
            *squares([violation, image, self.b, stationarity, self.C, QX, combination, S, N]),
        )
        errors, primals, duals = found[:2], found[2:5], found[5:]
        gaps = relative_gap(quadratic / 2 + slope, support - quadratic / 2, *errors)
        roots = [jnp.sqrt(abs(jnp.diag(block))) for block in split_blocks(S, self.orders)]
        sizes = abs(self.C) + abs(combination) + join_blocks([jnp.outer(r, r) for r in roots])
        own = entry_error(stationarity, sizes, self.C, X, quadratic + abs(support))
        return Quality(relative_of(primals), relative_of(duals), *gaps, own_scale=own)

    def certificate(self, form: Form, ray: Coordinates) -> Certificate:
        y = ray[0][-1]
        multiplier = (y, self._shaped(ray[0][0])) if self.nonnegative else y
        return Certificate(multiplier, self._shaped(ray[2]))

    def ray(self, form: Form, certificate: Certificate) -> Coordinates:
        y, N = certificate.multiplier if self.nonnegative else (certificate.multiplier, None)
        zero = jnp.zeros_like(self.C)
        x = self._in_sweep_order(zero if N is None else self._flat(N), zero, y)
        return x, (zero,), self._flat(certificate.direction)

    def _in_sweep_order(self, N: Any, w: Any, y: Any) -> tuple:
        return *[N] * self.nonnegative, *[w] * (self.Q is not None), y

    def _matrices(self, state: State) -> tuple[Array, Array, Array]:
        X, S = -state.y.subgradient, state.y.blocks[0]
        if not self.nonnegative:
            return X, S, jnp.zeros_like(X)
        # Lifting negative entries along with the diagonal adds a PSD matrix, so X gets both signs.
        lifts = split_blocks(jnp.where(X < 0, -X, 0), self.orders)
        X += join_blocks([lift + jnp.diag(lift.sum(axis=1)) for lift in lifts])
        return X, S, state.x.blocks[0]

    def _times_Q(self, X: Array) -> Array:
        return jnp.zeros_like(X) if self.Q is None else self.Q.apply(X)

    def _flat(self, blocks: Tree) -> Array:
        return join_blocks([(M + M.T) / 2 for M in (blocks if self.tupled else (blocks,))])

    def _shaped(self, flat: Array) -> Tree:
        blocks = tuple((M + M.T) / 2 for M in split_blocks(flat, self.orders))
        return blocks if self.tupled else blocks[0]
