"""The nearest correlation matrix."""

import jax.numpy as jnp

from ..admm.residuals import Forces, relative
from ..base.arrays import as_array, namespace, with_gaps
from ..base.pytrees import Array, Data, diagonal_of, epsilon, inner, pytree, ratio, safe_sqrt
from ..base.reader import Reader
from ..base.reductions import norms
from ..operators.structured import Diagonal, Identity
from ..problem.form import Form, side, slack
from ..problem.model import Coordinates, Model, Quality
from ..problem.state import State
from ..prox.eigen import symmetric_part
from ..prox.sets import Box
from ..prox.spectral import PositiveDefinite
from ..prox.thresholds import shrink
from ..smooth.losses import LeastSquares


@pytree
class NearestCorrelationSolution:
    """The `matrix` (n, n), and the PSD multiplier `dual` (n, n) of its eigenvalue floor."""

    matrix: Data = None
    dual: Data = None


@pytree
class NearestCorrelation(Model):
    """minimise |weights * (X - G)|_F^2 / 2 over X with a unit diagonal and a floor on eigenvalues.

    Args:
        G: (n, n), symmetric. A gap is NaN at weight zero, or else masked, None or NA.
        weights: (n, n), symmetric and non-negative, or a scalar.
        fixed: (n, n), a symmetric boolean mask of the entries that must stay as in G.
        min_eigenvalue: the floor, from 0 to 1.

    The matrix is exactly symmetric, with an exact unit diagonal. The floor holds to rounding, or to
    the tolerance if entries are fixed, which stay exact. If those contradict the floor, the
    certificate's `multiplier` Y is PSD and zero on the free entries, and <Y, X> is below
    min_eigenvalue tr(Y) for every X that has them.

    >>> import mgadmm_jax as mg
    >>> mg.solve(NearestCorrelation([[1.0, 2.0], [2.0, 1.0]])).solution.matrix.round(4).tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """

    G: Data
    weights: Data = None
    fixed: Data = None
    min_eigenvalue: Data = 0.0

    def checked(self, reader: Reader) -> "NearestCorrelation":
        G, weights, unknown = self._known_entries(reader)
        floor = reader.weight("min_eigenvalue", self.min_eigenvalue)
        reader.require(floor <= 1, "min_eigenvalue cannot exceed 1, the mean of the eigenvalues")
        fixed = self.fixed
        if fixed is not None:
            fixed = reader.mask("fixed", fixed, G.shape, symmetric=True)
            reader.require(~(fixed & unknown), "fixed holds entry ({index}), which G does not give")
            unit = abs(namespace(G).diagonal(G) - 1) <= epsilon(G) ** 0.5
            reader.require(
                unit | ~fixed.diagonal(), "fixed holds G[{index}, {index}], which is not 1"
            )
        return NearestCorrelation(G, weights, fixed, floor)

    def _known_entries(self, reader: Reader) -> tuple[Data, Data, Data]:
        """G and the weights, with zero in both where G has a gap, and those places."""
        given, gaps = with_gaps("G", self.G)
        given = reader.array("G", given, finite=False)
        unknown = namespace(given).isnan(given)
        G = reader.symmetric("G", namespace(given).where(unknown, 0, given))
        reader.require(
            unknown == unknown.T, "G has a gap at ({index}), and none at its mirror image"
        )
        weights = 1.0 if self.weights is None else self.weights
        if as_array("weights", weights).ndim:
            weights = reader.symmetric("weights", weights, len(G))
        weights = reader.weight("weights", weights, G.shape)
        if gaps is not None:
            weights = namespace(weights).where(gaps, 0, weights).astype(G.dtype)
        reader.require(
            ~unknown | (weights == 0), "G holds NaN at index {index}; give a gap the weight zero"
        )
        return G, weights, unknown

    def form(self) -> Form:
        diagonal = jnp.eye(len(self.G), dtype=bool)
        held = diagonal if self.fixed is None else diagonal | self.fixed
        values = jnp.where(diagonal, 1, self.G)
        box = Box(jnp.where(held, values, -jnp.inf), jnp.where(held, values, jnp.inf))
        distance = LeastSquares(Diagonal(self.weights), self.weights * self.G)
        x = side((Identity(), self.G.shape, distance), prox=box)
        c = jnp.zeros_like(self.G)
        y = slack(PositiveDefinite(self.min_eigenvalue), c, -1)
        return Form(x, y, c, always_solvable=self.fixed is None, check_every=4)

    def cold_start(self, form: Form) -> Coordinates:
        matrix = form.x.prox.kernel(self.G, jnp.ones((), self.G.dtype))
        return (matrix,), (matrix,), jnp.zeros_like(matrix)

    def start(self, form: Form, solution: NearestCorrelationSolution) -> Coordinates:
        return (solution.matrix,), (solution.matrix,), -solution.dual

    def solution(self, form: Form, state: State) -> NearestCorrelationSolution:
        return NearestCorrelationSolution(self._matrix(state), -symmetric_part(state.y.subgradient))

    objective_sign = 1

    def objective(self, form: Form, state: State) -> Array:
        difference = self.weights * (self._matrix(state) - self.G)
        return inner(difference, difference) / 2

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        # The distance is often far smaller than the matrix, and users want its digits too.
        (x,), (y,) = state.x.blocks, state.y.blocks
        distance, size, apart = norms(x - self.G, x, x - y)
        # Under a very heavy weight, the last digit of x alone would fail the test.
        forces = Forces.on(form.x, state.x, state.z)
        residual = shrink(forces.residual[0], 4 * epsilon(x) * self.weights**2 * abs(x))
        unreported = apart / (distance + epsilon(x) ** 0.125 * size)
        return Quality(of_form.primal, relative(residual, *forces.terms), unreported=unreported)

    def certificate(self, form: Form, ray: Coordinates) -> Data:
        return super().certificate(form, (ray[0], ray[1], -ray[2]))

    def ray(self, form: Form, certificate: Data) -> Coordinates:
        x, y, multiplier = super().ray(form, certificate)
        return x, y, -multiplier

    def _matrix(self, state: State) -> Array:
        if self.fixed is not None:
            return symmetric_part(state.x.blocks[0])
        # A congruence makes the diagonal 1 and keeps the floor.
        y, floor = state.y.blocks[0], self.min_eigenvalue
        scales = safe_sqrt(ratio(1 - floor, diagonal_of(y) - floor))
        scaled = jnp.clip(symmetric_part(y * jnp.outer(scales, scales)), -1, 1)
        return jnp.where(jnp.eye(len(y), dtype=bool), 1, scaled)
