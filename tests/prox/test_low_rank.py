"""The low-rank prox against NumPy's full decompositions, alone and within solves."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import mgadmm_jax as mg
from benchmarks import checker, generators
from mgadmm_jax import models, operators, prox, smooth
from mgadmm_jax.admm.stages import low_rank as stage
from mgadmm_jax.cvxpy_backend import MGADMMSolver
from mgadmm_jax.interpreter.programs import Runner
from mgadmm_jax.prox import low_rank
from mgadmm_jax.prox.spectral import PositiveDefinite

from ..support import close, long, solve_quietly, solved, staged

pytestmark = pytest.mark.usefixtures("x64")
N = 53
BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
ONE = np.float64(1)


@pytest.fixture(autouse=True)
def small_matrices_count_as_large(monkeypatch):
    """The widths at order 53 are then 16, 8 and 4. No other test has these shapes."""
    settings = low_rank.LowRankSettings(smallest_order=N, widest_share=0.32, narrowest=4)
    monkeypatch.setattr(low_rank, "SETTINGS", settings)


@pytest.fixture
def rough_checks(monkeypatch):
    """Gains, for each check, whether its step did without a full decomposition."""
    seen, update = [], stage.LowRank.update

    def spied(self, check, going_on, memory):
        jax.debug.callback(lambda rough: seen.append(bool(rough)), self.is_rough(memory))
        return update(self, check, going_on, memory)

    monkeypatch.setattr(stage.LowRank, "update", spied)
    return seen


def with_spectrum(leading, rest, basis=BASIS):
    return basis * np.append(leading, np.linspace(*rest, N - len(leading))) @ basis.T


def floored(matrix, floor=0):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, floor) @ vectors.T


def shrunk(matrix):
    left, values, rows = np.linalg.svd(matrix, full_matrices=False)
    return left * np.maximum(values - 1, 0) @ rows


def _near(term, v, last):
    return term.kernel_near(v, jnp.ones(()), last)


def follow(term, matrices):
    """The prox of the last matrix, from the subspace that the others have left."""
    last = None
    for matrix in matrices:
        found, last = Runner(term, matrix, compile=False)(_near, last)
    return found, last


@pytest.mark.parametrize("sign", [1, -1])
def test_the_end_with_fewer_eigenvalues_is_followed(sign):
    matrix, nudge = with_spectrum([5, 3], (-1, -2)), with_spectrum([], (0, 0.01), np.eye(N))
    path = [sign * matrix, *[sign * (matrix + nudge)] * 6]
    found, last = follow(PositiveDefinite(ONE / 2), path)
    assert last.is_rough and last.level == 3 and last.from_below == (sign < 0)
    close(found, floored(path[-1], 0.5), 1e-10)


@pytest.mark.parametrize(("rank", "level"), [(6, 2), (11, 1), (25, 0)])
def test_a_rank_that_jumps_past_the_width(rank, level):
    before, after = (with_spectrum(np.linspace(3, 2, k), (0.5, 0))[:, ::-1] for k in (2, rank))
    found, last = follow(prox.NuclearNorm(ONE), [before] * 2 + [after] * 10)
    assert last.level == level
    close(found, shrunk(after), 1e-9)


def test_eigenvalues_that_cluster_at_the_threshold():
    cluster = np.linspace(1e-7, -1e-7, 8)
    before, after = (with_spectrum([4, *own], (-1, -2)) for own in (cluster - 0.5, cluster))
    found, last = follow(prox.PSDCone(), [before] + [after] * 12)
    assert last.is_rough
    close(found, floored(after), 1e-8)


def test_a_diagonal_matrix_leaves_the_krylov_blocks_empty():
    matrix = with_spectrum([5, 3], (-1, -2), np.eye(N))
    close(follow(prox.PSDCone(), [matrix] * 3)[0], floored(matrix), 1e-12)
    assert not follow(prox.NuclearNorm(ONE), [0 * matrix] * 3)[0].any()


def test_no_status_rests_on_a_basis_that_misses_an_eigenvalue(monkeypatch):
    """Here every rough step loses its leading pair, and so converges to a wrong point."""
    honest = low_rank._rayleigh_ritz

    def blind(*arguments):
        values, vectors = honest(*arguments)
        return values.at[0].set(0), vectors

    monkeypatch.setattr(low_rank, "_rayleigh_ritz", blind)
    M = np.vstack([with_spectrum([5, 3], (0.5, 0)), np.zeros((1, N))])
    fit = smooth.LeastSquares(operators.Diagonal(np.ones(M.shape)), M)
    close(solved(mg.Problem(f=fit, p=prox.NuclearNorm())).solution.x, shrunk(M))


def completion_error(problem, X):
    """The optimality condition, as the distance of X from its proximal gradient step."""
    gradient = problem.f.F.entries * X - problem.f.b
    weight = problem.p.weight
    return np.linalg.norm(X - weight * shrunk((X - gradient) / weight)) / np.linalg.norm(X)


@pytest.mark.long
def test_checks_are_rough_but_for_the_last(rough_checks):
    problem = generators.completion(N, 2, 0.5, columns=N + 7)
    result = solved(problem)
    assert rough_checks.count(False) <= 2 and not rough_checks[-1]
    assert completion_error(problem, result.solution.x) < 1e-5
    del rough_checks[:]
    assert solve_quietly(problem, max_iter=9).iterations == 9 and not rough_checks[-1]


@pytest.mark.parametrize("columns", [N, long(N + 9)])
def test_completion_is_split_and_shows_no_constraint(columns):
    problem = generators.completion(N, 2, 0.5, columns=columns)
    result = solved(problem, method=mg.MGADMM(polish=False))
    assert result.iterations < 150 and completion_error(problem, result.solution.x) < 1e-5
    assert result.solution.z is None and result.solution.duals is None
    assert solved(problem, init=result).iterations <= 3 and mg.verify(problem, result)


def test_a_prox_on_the_side_of_a_callable():
    problem = generators.completion(N, 2, 0.8)

    def fit(X):
        return jnp.sum((problem.f.F.entries * X - problem.f.b) ** 2) / 2

    result = solved(mg.Problem(f=fit, p=problem.p, x_shape=(N, N)), method=mg.MGADMM(polish=False))
    assert completion_error(problem, result.solution.x) < 1e-5


def test_robust_pca():
    M, planted = generators.corrupted_low_rank(N + 20, 2)
    close(solved(models.RobustPCA(M)).solution.low_rank, planted, 1e-4)


def test_max_cut():
    sdp = generators.max_cut(N)
    at = solved(sdp).solution
    assert checker.sdp_violation(sdp, at.X) < 1e-5 and checker.max_cut_gap(sdp, at.X, at.y) < 1e-4


@pytest.mark.long
def test_a_cone_program_through_cvxpy():
    sdp, X = generators.max_cut(N), cp.Variable((N, N), PSD=True)
    twin = cp.Problem(cp.Minimize(cp.trace(sdp.C @ X)), [cp.diag(X) == 1])
    close(twin.solve(MGADMMSolver()), twin.solve("CLARABEL"))


@pytest.mark.parametrize("few", ["negative", long("positive")])
def test_nearest_correlation(few):
    G = (
        with_spectrum([-2, -1], (0.5, 2))
        if few == "negative"
        else with_spectrum([40, 30], (-1, -2))
    )
    G = (G + G.T) / 2
    np.fill_diagonal(G, 1)
    X = solved(models.NearestCorrelation(G)).solution.matrix
    assert checker.nearest_correlation_residual(G, X) < 1e-5


@pytest.mark.long
def test_the_latent_graphical_lasso():
    rng = np.random.default_rng(0)
    S = np.corrcoef(rng.normal(size=(N, 400)) + rng.normal(size=(N, 2)) @ rng.normal(size=(2, 400)))
    model = models.LatentInverseCovariance(S, 0.1, 0.5)
    exact = solved(model, method=mg.MGADMM(accelerate=False))
    close(solved(model).solution.low_rank, exact.solution.low_rank, 1e-3)


@pytest.mark.long
def test_an_infeasible_program_still_gets_its_certificate():
    sdp = generators.max_cut(N)
    sdp = models.SDP(sdp.C, scipy.sparse.csr_array(sdp.A), np.append(sdp.b[1:], -1))
    result = solve_quietly(sdp)
    assert result.status == mg.Status.PRIMAL_INFEASIBLE and mg.verify(sdp, result)


@pytest.mark.long
@pytest.mark.parametrize("profile", [mg.base.device.CPU, mg.base.device.ACCELERATOR])
def test_a_batch_of_gradients(profile):
    """By the envelope theorem, the slope in the weight is the nuclear norm of the answer."""
    fit, weights = generators.completion(N, 2, 0.5).f, np.array([0.5, 15.0])

    def objective(weight):
        result = mg.solve(mg.Problem(f=fit, p=prox.NuclearNorm(weight)))
        return result.objective, result.solution.x

    with mg.base.device.assuming(profile):
        slopes, X = staged(jax.vmap(jax.grad(objective, has_aux=True)))(weights)
    close(slopes, np.linalg.norm(X, "nuc", axis=(1, 2)))
    for weight, own in zip(weights, X, strict=True):
        assert completion_error(mg.Problem(f=fit, p=prox.NuclearNorm(weight)), own) < 1e-5
