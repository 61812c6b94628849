"""The paper's lemmas, on the library's own updates."""

import types

import jax
import numpy as np
import pytest

import mgadmm_jax as mg
from mgadmm_jax.admm.setup import make_setup
from mgadmm_jax.admm.updates import iterate
from mgadmm_jax.driver.read import read_request
from mgadmm_jax.problem.state import state_at

from ..support import close, solved

pytestmark = pytest.mark.usefixtures("x64")
SIGMA = 0.7


@jax.jit
def trajectory(inputs, start):
    setup = make_setup(inputs.model, inputs.options)
    form = setup.form(inputs.model)

    def step(state, _):
        state = iterate(form, setup.scheme, state, setup.sigma)
        return state, (state.x.blocks, state.y.blocks, state.z)

    return jax.lax.scan(step, state_at(form, *start), length=40)[1]


def iterates(problem, method, start):
    return jax.device_get(trajectory(read_request(problem, method, None, None, None).inputs, start))


@pytest.fixture(scope="module")
def case():
    """Prox and smooth terms on both sides, a planted solution, and S and T written out."""
    rng = np.random.default_rng(0)
    A, B, F, G = rng.normal(size=(4, 5, 5))
    x, y, z = np.array([1.0, 0, -2, 0, 1]), np.array([0, 1.0, 2, 0, 0]), rng.normal(size=5)
    f = mg.smooth.Quadratic(F.T @ F, -F.T @ F @ x - A.T @ z - np.sign(x))
    g = mg.smooth.Quadratic(G.T @ G, -G.T @ G @ y - B.T @ z + (y == 0))
    c = A @ x + B @ y
    problem = mg.Problem(f=f, p=mg.prox.L1(1.0), A=A, g=g, q=mg.prox.NonNegative(), B=B, c=c)
    hessians = F.T @ F + SIGMA * A.T @ A, G.T @ G + SIGMA * B.T @ B
    S, T = (np.linalg.eigvalsh(M)[-1] * np.eye(5) - M for M in hessians)
    start = (rng.normal(size=5),), (rng.random(5),), rng.normal(size=5)
    return types.SimpleNamespace(Sigma_f=F.T @ F, Sigma_g=G.T @ G, **locals())


def errors(case, rho):
    method = mg.MGADMM.plain(rho, SIGMA, x_step=case.S, y_step=case.T)
    (x,), (y,), z = iterates(case.problem, method, case.start)
    return x - case.x, y - case.y, z - case.z


def squares(rows, metric):
    return np.einsum("ki,ij,kj->k", rows, metric, rows)


@pytest.mark.parametrize("rho", [0.5, 1.0, 1.9])
def test_lemma_3_2(case, rho):
    x, y, z = errors(case, rho)
    By, identity = y @ case.B.T, np.eye(5)
    residual, shifted = (x @ case.A.T + By)[1:], z + SIGMA * (rho - 1) * By
    close(np.diff(shifted, axis=0), SIGMA * rho * residual, 1e-12)  # (26) and (27)
    right = (
        np.diff(squares(shifted, identity)) / (2 * SIGMA * rho)
        + SIGMA * rho * squares(residual, identity) / 2
    )
    close(np.sum(residual * shifted[1:], axis=1), right, 1e-12)  # (25)


@pytest.mark.parametrize("rho", [0.5, 1.0, 1.9])
def test_lemma_3_4(case, rho):
    x, y, z = errors(case, rho)
    By, identity = y @ case.B.T, np.eye(5)
    phi = squares(z + SIGMA * (rho - 1) * By, identity) / (SIGMA * rho) + squares(
        x, case.Sigma_f + case.S
    )
    phi += squares(y, case.Sigma_g + case.T + SIGMA * (2 - rho) * case.B.T @ case.B)
    theta = squares(np.diff(x, axis=0), case.Sigma_f / 2 + case.S)
    theta += squares(np.diff(y, axis=0), case.Sigma_g / 2 + case.T)
    bound = theta + SIGMA * (2 - rho) * squares(x[1:] @ case.A.T + By[:-1], identity)
    assert np.all(-np.diff(phi) >= bound - 1e-10)
    assert bound.min() > 0


def test_rho_1_is_tau_1(case):
    steps = {"x_step": case.S, "y_step": case.T}
    ours = iterates(case.problem, mg.MGADMM.plain(1.0, SIGMA, **steps), case.start)
    baseline = iterates(case.problem, mg.SPADMM.plain(1.0, SIGMA, **steps), case.start)
    jax.tree.map(lambda a, b: close(a, b, 1e-12), ours, baseline)


def test_a_sweep_is_the_joint_minimiser_with_the_sgs_term():
    rng = np.random.default_rng(1)
    A, F, c, z, start = (rng.normal(size=shape) for shape in [(8, 6), (6, 6), 8, 8, 6])
    problem = mg.Problem(f=mg.smooth.Quadratic(F.T @ F), A=tuple(np.split(A, 3, axis=1)), c=c)
    blocks = iterates(problem, mg.MGADMM.plain(1.0, SIGMA), (tuple(np.split(start, 3)), (), z))[0]
    hessian, owner = F.T @ F + SIGMA * A.T @ A, np.arange(6) // 2
    M, D = hessian * (owner[:, None] < owner), hessian * (owner[:, None] == owner)
    S = M @ np.linalg.solve(D, M.T)
    joint = np.linalg.solve(hessian + S, S @ start - A.T @ (z - SIGMA * c))
    close(np.concatenate([block[0] for block in blocks]), joint, 1e-10)


def test_sgs_converges_where_the_three_block_sweep_diverges():
    A = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]])
    x, z = np.ones(3), np.zeros(3)
    for _ in range(500):
        for i in range(3):
            x[i] -= A[:, i] @ (z + A @ x) / (A[:, i] @ A[:, i])
        z += A @ x
    assert np.linalg.norm(x) > 1e3
    problem = mg.Problem(A=tuple(np.split(A, 3, axis=1)), c=np.zeros(3))
    result = solved(
        problem, method=mg.MGADMM.plain(1.0, 1.0), init=mg.Point((np.ones(1),) * 3), tol=1e-9
    )
    assert result.iterations > 10
    close(np.concatenate(result.solution.x), np.zeros(3), 1e-6)
