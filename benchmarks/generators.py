"""Seeded random instances. docs/paper.md states the recipes for (91) and (92)."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from mgadmm_jax import Problem, operators, prox, smooth
from mgadmm_jax.models import QP, SDP, Conic, InverseCovariance, PenalizedQP
from mgadmm_jax.operators import Diagonal, Gram


def _sparse_normal(rng: np.random.Generator, shape: tuple[int, int], density: float) -> np.ndarray:
    matrix = np.zeros(shape)
    for row in matrix:  # Row by row, so that no temporary is as large as the matrix.
        chosen = rng.random(shape[1]) < density
        row[chosen] = rng.standard_normal(chosen.sum())
    return matrix


def penalized_qp(m: int, n: int, hinge: bool, seed: int = 0) -> PenalizedQP:
    """(91), with gamma = 2 mu if `hinge` and 0 otherwise."""
    rng = np.random.default_rng(seed)
    F, H = _sparse_normal(rng, (max(n // 10, 1), n), 0.1), _sparse_normal(rng, (m, n), 0.2)
    planted, mu = rng.standard_normal(n), 5 * np.sqrt(n)
    b, c = F.T @ (F @ planted), H @ planted + np.maximum(rng.standard_normal(m), 0)
    return PenalizedQP(Gram(F), b, H, c, mu, *((2 * mu, c - 5) if hinge else ()))


def _sparse_symmetric(rng: np.random.Generator, p: int) -> np.ndarray:
    upper = np.triu(rng.uniform(-1, 1, (p, p)) * (rng.random((p, p)) < 0.1), 1)
    return upper + upper.T


def _covariance_of_draws(rng: np.random.Generator, precision: np.ndarray, count: int) -> np.ndarray:
    factor = np.linalg.cholesky(precision)
    draws = scipy.linalg.solve_triangular(factor.T, rng.standard_normal((len(factor), count)))
    return draws @ draws.T / count


def sample_covariance(rng: np.random.Generator, p: int) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of 2p draws, and the precision behind it, which is about 10% dense."""
    precision = _sparse_symmetric(rng, p)
    precision = precision / -np.linalg.eigvalsh(precision)[0] + 1.2 * np.eye(p)
    return _covariance_of_draws(rng, precision, 2 * p), precision


def inverse_covariance(p: int, norm: float, seed: int = 0) -> InverseCovariance:
    """(92) from 50 draws, with a group for each pair of diagonals and the zeros as H X = 0."""
    rng = np.random.default_rng(seed)
    precision = _sparse_symmetric(rng, p)
    precision -= 1.2 * np.linalg.eigvalsh(precision)[0] * np.eye(p)
    distance = abs(np.subtract.outer(np.arange(p), np.arange(p)))
    i, j = np.nonzero(np.triu((precision == 0) & (distance >= 5) & (rng.random((p, p)) < 0.5)))
    H = scipy.sparse.csr_array((np.ones(len(i)), (np.arange(len(i)), i * p + j)), (len(i), p * p))
    S, alpha = _covariance_of_draws(rng, precision, 50), np.full(p - 1, 0.1)
    return InverseCovariance(S, alpha, distance - 1, norm, H=H, b=np.zeros(len(i)))


def clustered_covariance(p: int, cluster: int, seed: int = 0) -> np.ndarray:
    """The correlation of 1000 draws of shuffled clusters that each share a factor."""
    rng = np.random.default_rng(seed)
    members = rng.permutation(p) // cluster
    factors = rng.standard_normal((members.max() + 1, 1000))
    S = np.corrcoef(rng.uniform(0.5, 1.2, (p, 1)) * factors[members] + rng.normal(size=(p, 1000)))
    return np.asarray(S + S.T) / 2


def corrupted_low_rank(size: int, rank: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A matrix with gross errors in 10% of its entries, and its low-rank part."""
    rng = np.random.default_rng(seed)
    low_rank = rng.standard_normal((size, rank)) @ rng.standard_normal((rank, size))
    errors = rng.uniform(-50, 50, (size, size)) * (rng.random((size, size)) < 0.1)
    return low_rank + errors, low_rank


def invalid_correlation(n: int, seed: int = 0) -> np.ndarray:
    upper = np.triu(np.random.default_rng(seed).uniform(-1, 1, (n, n)), 1)
    return upper + upper.T + np.eye(n)


def completion(n: int, rank: int, share: float, columns: int | None = None) -> Any:
    """The recipe, for this share of a noisy matrix. The weight is above the noise's norm."""
    rng, shape = np.random.default_rng(0), (n, columns or n)
    M = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, shape[1])) + rng.normal(size=shape) / 10
    seen = rng.random(shape) < share
    fit = smooth.LeastSquares(operators.Diagonal(seen), seen * M)
    return Problem(f=fit, p=prox.NuclearNorm(0.3 * (share * n) ** 0.5))


def max_cut(n: int, seed: int = 0) -> SDP:
    """Goemans and Williamson's relaxation, for a random graph of mean degree 10."""
    edges = np.triu(np.random.default_rng(seed).random((n, n)) < 10 / n, 1) / 4
    places = np.arange(n), np.arange(n) * (n + 1)
    return SDP(
        edges + edges.T, scipy.sparse.csr_array((np.ones(n), places), (n, n * n)), np.ones(n)
    )


def lovasz_theta(n: int, seed: int = 0) -> SDP:
    """The negative of the theta number with X >= 0, of a graph with 30% of all edges."""
    i, j = np.nonzero(np.triu(np.random.default_rng(seed).random((n, n)) < 0.3, 1))
    edges = scipy.sparse.csr_array(
        (np.ones(len(i)), (np.arange(len(i)), i * n + j)), (len(i), n * n)
    )
    A = scipy.sparse.vstack([scipy.sparse.csr_array(np.eye(n).reshape(1, -1)), edges])
    return SDP(-np.ones((n, n)), A, np.eye(1, len(i) + 1).ravel(), nonnegative=True)


def weighted_quadratic_sdp(n: int, seed: int = 0) -> SDP:
    """A weighted nearest correlation problem, less its constant."""
    upper = np.triu(np.random.default_rng(seed + 1).uniform(0.1, 10, (n, n)))
    weights = upper + np.triu(upper, 1).T
    diagonal = np.arange(n)
    A = scipy.sparse.csr_array((np.ones(n), (diagonal, diagonal * (n + 1))), (n, n * n))
    return SDP(-weights * invalid_correlation(n, seed), A, np.ones(n), Diagonal(weights))


def smoothing_qp(n: int, seed: int = 0) -> QP:
    """The nearest sequence to a noisy one whose steps are at most 0.3."""
    steps = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    noisy = np.random.default_rng(seed).standard_normal(n)
    return QP(scipy.sparse.eye_array(n), -noisy, steps, -0.3, 0.3)


def covering_lp(n: int, seed: int = 0) -> QP:
    """n / 2 rows to cover. Each variable meets six of them, all within a band of 5,000."""
    rng, m = np.random.default_rng(seed), n // 2
    rows = (np.arange(n, dtype=np.int32) // 2)[:, None] + rng.integers(0, 5000, (n, 6), np.int32)
    rows[:, 0], starts = np.arange(n) // 2, 6 * np.arange(n + 1, dtype=np.int32)
    A = scipy.sparse.csc_array((rng.uniform(0.5, 2, 6 * n), rows.ravel() % m, starts), (m, n))
    return QP(None, rng.uniform(1, 2, n), A.tocsr(), np.ones(m), None, 0.0, np.full(n, 5.0))


def convex_fit(noisy: np.ndarray) -> QP:
    """The nearest convex sequence to this one, less the constant."""
    n = len(noisy)
    bends = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    return QP(scipy.sparse.eye_array(n), -noisy, bends, np.zeros(n - 2), np.full(n - 2, np.inf))


def masses_on_springs(masses: int, actuators: int) -> np.ndarray:
    """[A B] for half a second. The state is the positions and then the velocities."""
    springs = scipy.linalg.toeplitz([-2.0, 1] + [0] * (masses - 2))
    pushes = np.kron(np.eye(masses // 2, actuators), [[1.0], [-1.0]])
    rates = np.zeros((2 * masses + actuators,) * 2)
    rates[:masses, masses : 2 * masses] = np.eye(masses)
    rates[masses : 2 * masses] = np.hstack([springs, 0 * springs, pushes])
    return scipy.linalg.expm(rates / 2)[: 2 * masses]


def condensed(step: np.ndarray, horizon: int) -> list[np.ndarray]:
    """The matrices that give all later states from the first one, and from all inputs."""
    size, actuators = len(step), step.shape[1] - len(step)
    inputs = np.eye(size + horizon * actuators)
    states = [inputs[:size]]
    for control in np.split(inputs[size:], horizon):
        states.append(step @ np.vstack([states[-1], control]))
    return np.hsplit(np.vstack(states[1:]), [size])


def control_batch(count: int, seed: int = 0) -> QP:
    """Six masses on springs, with three saturating actuators and a horizon of 15 steps.

    The members differ in their first state, so `q` and `u` have the batch along their first axis.
    """
    masses, actuators, horizon = 6, 3, 15
    free, forced = condensed(masses_on_springs(masses, actuators), horizon)
    unforced = np.random.default_rng(seed).uniform(-1, 1, (count, 2 * masses)) @ free.T
    positions, n = np.arange(len(forced)) // masses % 2 == 0, horizon * actuators
    G = np.vstack([np.eye(n), -np.eye(n), forced[positions], -forced[positions]])
    room = [np.full((count, 2 * n), 0.5), 3 - unforced[:, positions], 3 + unforced[:, positions]]
    return QP(forced.T @ forced + np.eye(n) / 10, unforced @ forced, G, -np.inf, np.hstack(room))


def layer_batch(count: int, n: int = 40, m: int = 60, seed: int = 0) -> QP:
    """QPs as a learned layer has them: all data has the batch along its first axis."""
    rng = np.random.default_rng(seed)
    roots, G = rng.standard_normal((count, n, n)), rng.standard_normal((count, m, n))
    u = (G @ rng.standard_normal((count, n, 1)))[..., 0] + rng.random((count, m))
    return QP(
        roots @ roots.mT / n + np.eye(n) / 100, rng.standard_normal((count, n)), G, -np.inf, u
    )


def cone_batch(count: int, n: int = 20, cones: int = 8, size: int = 5, seed: int = 0) -> Conic:
    """Second-order cone programs that share P and A. `q` and `b` have the batch's axis."""
    rng = np.random.default_rng(seed)
    root, A = rng.standard_normal((n, n)), rng.standard_normal((cones * size, n))
    inside = rng.standard_normal((count, cones, size))
    inside[..., 0] = np.linalg.norm(inside[..., 1:], axis=-1) + rng.random((count, cones))
    b = rng.standard_normal((count, n)) @ A.T + inside.reshape(count, -1)
    P = root @ root.T / n + np.eye(n) / 100
    return Conic(P, 3 * rng.standard_normal((count, n)), A, b, {"q": [size] * cones})
