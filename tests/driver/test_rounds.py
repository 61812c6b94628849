"""Batches under plain `vmap`, which span several chunks and rounds."""

import functools

import daqp
import jax
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import generators

from ..support import close, staged

pytestmark = pytest.mark.usefixtures("x64")
COUNT, N, M = 70, 6, 20


@functools.cache
def program(axis):
    def one(tol, max_iter, *data):
        return mg.solve(mg.models.QP(*data), tol=tol, max_iter=max_iter)

    return staged(jax.vmap(one, (None, None, axis, 0, axis, 0, 0)))


def solve_all(P, q, A, l, u, axis, tol=1e-8, max_iter=100_000):
    return program(axis)(tol, max_iter, P, q, A, l, u)


def awkward_batch(rank, axis):
    """Rows 0 and 1 are one equation twice. Eight more meet at a point. All are two-sided."""
    rng, lead = np.random.default_rng(rank), () if axis is None else (COUNT,)
    F, A = rng.normal(size=(*lead, rank, N)), rng.normal(size=(*lead, M, N))
    A[..., 1, :] = 2 * A[..., 0, :]
    image, rows = (A @ rng.normal(size=(COUNT, N, 1)))[..., 0], np.arange(M)
    l, u = image - (rows >= 2), image + (rows >= 10) * rng.random((COUNT, M))
    return F.swapaxes(-1, -2) @ F, 5 * rng.normal(size=(COUNT, N)), A, l, u


@pytest.mark.parametrize("axis", [None, 0], ids=["shared", "own"])
@pytest.mark.parametrize("rank", [0, 2, N], ids=["LP", "semidefinite", "definite"])
def test_degenerate_members_meet_the_kkt_conditions_beside_bad_ones(rank, axis):
    P, q, A, l, u = awkward_batch(rank, axis)
    l[5, 0] = u[5, 0] = u[5, 0] + 1
    q[40, 2] = np.nan
    batch, good = solve_all(P, q, A, l, u, axis), ~np.isin(np.arange(COUNT), [5, 40])
    assert batch.status[~good].tolist() == [mg.Status.PRIMAL_INFEASIBLE, mg.Status.INVALID_INPUT]
    assert batch.converged[good].all()
    x, dual = (np.asarray(part)[..., None] for part in jax.tree.leaves(batch.solution))
    image, stationarity = (A @ x)[good, :, 0], (P @ x + A.swapaxes(-1, -2) @ dual)[good, :, 0]
    close(stationarity, -q[good], 1e-6)
    signs = np.sign(dual[good, :, 0])
    close(
        image,
        np.select([signs > 0, signs < 0], [u[good], l[good]], image.clip(l[good], u[good])),
        1e-6,
    )
    assert np.median(batch.finishing_steps) > 0
    assert np.all(np.diff(batch.history.iteration) >= 0)
    assert np.array_equal(batch.history.iteration[:, -1], batch.iterations)


@pytest.mark.parametrize("axis", [None, 0], ids=["shared", "own"])
def test_every_member_runs_exactly_to_the_limit(axis):
    batch = solve_all(*awkward_batch(N, axis), axis, tol=0.0, max_iter=137)
    assert np.all(batch.iterations == 137)
    assert np.all(batch.status == mg.Status.MAX_ITERATIONS)


def test_control_problems_are_finished_early_and_agree_with_daqp():
    qp = generators.control_batch(COUNT)
    batch = solve_all(qp.P, qp.q, qp.A, np.full_like(qp.u, -np.inf), qp.u, None)
    close(
        batch.solution.x,
        [daqp.solve(qp.P, q, qp.A, u, primal_tol=1e-9)[0] for q, u in zip(qp.q, qp.u, strict=True)],
        1e-7,
    )
    assert np.median(batch.iterations) <= 80  # which is the longest warm-up


def test_a_batch_of_lassos_is_finished_too():
    rng = np.random.default_rng(0)
    F, targets = rng.normal(size=(30, 8)) + 3, rng.normal(size=(COUNT, 30))

    def lasso(b):
        return mg.solve(mg.Problem(f=mg.smooth.LeastSquares(F, b), p=mg.prox.L1(1.5)), tol=1e-10)

    batch = staged(jax.vmap(lasso))(targets)
    x = np.asarray(batch.solution.x)
    slopes = (targets - x @ F.T) @ F
    close(slopes, np.where(x == 0, slopes.clip(-1.5, 1.5), 1.5 * np.sign(x)), 1e-7)
    assert np.any(x == 0)
    assert np.median(batch.finishing_steps) > 0
