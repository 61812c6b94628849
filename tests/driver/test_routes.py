"""One random problem, down every route that can solve it."""

import dataclasses
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import random_regressions
from mgadmm_jax.base import device

from ..support import close, compilations, long_unless, member, solved, staged

pytestmark = pytest.mark.usefixtures("cpu_route")


def general(model, **options):
    with mock.patch("mgadmm_jax.driver.solve.solve_regression", lambda *_: None):
        return mg.solve(model, **options)


def on_an_accelerator(model):
    with device.assuming(device.ACCELERATOR):
        return mg.solve(model)


def in_a_batch(model):
    def scaled(factor):
        return mg.solve(dataclasses.replace(model, f=factor * model.f))

    return member(staged(jax.vmap(scaled))(np.array([1.0, 2.0])), 0)


def at_the_end_of_a_path(model):
    path = mg.solve_path(lambda factor: dataclasses.replace(model, p=factor * model.p), [3.0, 1.0])
    return member(path, 1)


ROUTES = {
    "general": general,
    "accelerator": on_an_accelerator,
    "batch": in_a_batch,
    "path": at_the_end_of_a_path,
    "jit": lambda model: staged(lambda tol: mg.solve(model, tol=tol))(np.float64(1e-6)),
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("seed", long_unless(range(4), 0))
def test_all_routes_agree_with_clarabel(seed):
    instance = random_regressions.regression(np.random.default_rng(seed), large=False)
    best = instance.factor * instance.twin.solve("CLARABEL")
    for name, route in {"working sets": solved, **ROUTES}.items():
        result = route(instance.model)
        assert result.converged, name
        close(result.objective, best, 1e-4)


@pytest.mark.parametrize("route", [mg.solve, general])
@pytest.mark.parametrize("angle", [1e-5, 1e-7, 1e-9])
def test_the_difference_of_two_nearly_parallel_columns_is_fitted(route, angle):
    first, other, noise = np.random.default_rng(0).normal(size=(3, 80))
    F, b = np.c_[first, first + angle * other, np.ones(80), np.ones(80)], other + noise / 10
    least = np.linalg.lstsq(np.c_[first, other, np.ones(80)], b)[1][0] / 2
    close(route(mg.Problem(f=mg.smooth.LeastSquares(F, b))).objective, least, 1e-4)


@pytest.mark.parametrize("columns", [4, 3000])
@pytest.mark.parametrize("order", "CF")
def test_a_path_follows_a_matrix_that_is_edited_in_place(columns, order):
    rng = np.random.default_rng(0)
    F = np.asarray(rng.normal(size=(40, columns)), order=order)
    column, b = F[:, 2].copy(), 5 * F[:, 2] - 4 * F[:, 3]

    def build(scale):
        F[:, 2] = scale * column
        return mg.Problem(f=mg.smooth.LeastSquares(F, b), p=mg.prox.L1(30.0 * (columns > 4)))

    path = mg.solve_path(build, [1.0, 4.0, -1.0])
    close(path.solution.x, [solved(build(scale)).solution.x for scale in (1.0, 4.0, -1.0)])


def test_a_forked_process_interprets_or_says_why_it_cannot_go_on(monkeypatch):
    model = mg.models.QP(np.eye(7), -np.arange(7.0), np.eye(7), 0, 1)
    monkeypatch.setattr("mgadmm_jax.base.forks._first_process", [-1])
    monkeypatch.setattr("mgadmm_jax.interpreter.programs.LARGEST_INTERPRETED", -1)
    with compilations() as seen:
        close(solved(model).solution.x, np.minimum(np.arange(7), 1))
    assert not seen
    for call in lambda: mg.solve(model, compile=True), lambda: jax.jit(mg.solve)(model):
        with pytest.raises(RuntimeError, match="forked"):
            call()


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="it needs a limit on the address space")
def test_running_out_of_memory_raises():
    script = """
import resource, mgadmm_jax as mg
resource.setrlimit(resource.RLIMIT_AS, (7 * 2**30, 7 * 2**30))
mg.solve(mg.Problem(f=lambda x: ((x + 2) ** 2).sum(), p=mg.prox.L1(), x_shape=2 * 10**9))
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=100)
    assert ended.returncode == 1 and b"memory" in ended.stderr.lower()
