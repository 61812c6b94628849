"""The routes of a GPU, run on whichever device is present."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import mgadmm_jax as mg
from benchmarks import checker, device_report, generators
from mgadmm_jax.admm.stages.anderson import eliminated
from mgadmm_jax.base import device
from mgadmm_jax.base.fingerprint import equations
from mgadmm_jax.driver.precision import in_float32
from mgadmm_jax.driver.read import read_request
from mgadmm_jax.prox.thresholds import level_by_sorting

from ..support import MODELS, changed, close, solved

pytestmark = pytest.mark.usefixtures("general_method")

RNG = np.random.default_rng(0)


@pytest.fixture
def accelerator():
    with device.assuming(device.ACCELERATOR):
        yield


@pytest.mark.parametrize("name", MODELS)
def test_a_graphics_card_gives_the_answer_of_a_cpu_verified_in_float64(name):
    with device.assuming(device.CPU):
        expected = solved(MODELS[name], tol=1e-9)
    with device.assuming(device.GRAPHICS_CARD):
        result = solved(MODELS[name], tol=1e-9)
    assert result.objective.dtype == np.float64
    close(result.objective, expected.objective, 1e-7)
    assert mg.verify(MODELS[name], result, tol=1e-9).ok


@pytest.mark.usefixtures("x64")
def test_only_slow_float64_brings_a_loop_in_float32():
    def precisions(profile):
        with device.assuming(profile):
            found = equations(jax.make_jaxpr(lambda: mg.solve(MODELS["SDP"]))().jaxpr)
        return {eqn.invars[0].aval.dtype.name for eqn in found if eqn.primitive.name == "eigh"}

    assert precisions(device.ACCELERATOR) == {"float64"}
    assert precisions(device.GRAPHICS_CARD) == {"float32", "float64"}


@pytest.mark.usefixtures("x64")
def test_float32_is_left_out_where_it_is_unsafe():
    with device.assuming(device.GRAPHICS_CARD):
        shared = {n: read_request(m, None, None, None, None).inputs for n, m in MODELS.items()}
    assert in_float32(shared["Problem"]) is in_float32(shared["RobustPCA"]) is None
    assert in_float32(shared["SDP"]).tol.dtype == np.float32


@pytest.mark.filterwarnings("error")
def test_data_beyond_float32_is_still_solved():
    model = changed("SDP", C=1e40 * MODELS["SDP"].C)
    with device.assuming(device.GRAPHICS_CARD):
        close(solved(model).objective, np.linalg.eigvalsh(model.C)[0], 1e-4)


@pytest.mark.usefixtures("accelerator")
def test_a_straight_trip_gives_way_to_backtracking():
    """The curvature at the solution is far above that at the start."""
    b = np.array([40.0, 300.0, 2000.0])
    problem = mg.Problem(f=lambda x: jnp.sum(jnp.exp(x) - b * x), p=mg.prox.L1(1.0), x_shape=3)
    close(solved(problem, tol=1e-9).solution.x, np.log(b - 1), 1e-6)


@pytest.mark.usefixtures("accelerator")
def test_a_straight_trip_gives_way_to_an_svd():
    """A Gram matrix would drown the second component."""
    left, right = (np.linalg.qr(RNG.normal(size=(size, 2)))[0] for size in (60, 12))
    M = left * [1e7, 3.0] @ right.T
    problem = mg.Problem(f=mg.smooth.LeastSquares(1, M), p=mg.prox.NuclearNorm(1.0))
    x = solved(problem, tol=1e-13).solution.x
    np.testing.assert_allclose(x, left * [1e7 - 1, 2.0] @ right.T, atol=1e-5)


@pytest.mark.usefixtures("accelerator")
def test_leaps_save_iterations():
    model = generators.penalized_qp(40, 120, hinge=False)
    plain, leaping = (
        solved(model, method=mg.MGADMM(accelerate=on, polish=False)) for on in (False, True)
    )
    close(leaping.objective, plain.objective)
    assert leaping.iterations < 0.8 * plain.iterations


def test_a_large_sparse_qp_needs_no_host_and_few_more_iterations():
    model = generators.smoothing_qp(6000)
    with device.assuming(device.CPU):
        expected = solved(model)
    with device.assuming(device.ACCELERATOR):
        found = {eqn.primitive.name for eqn in equations(jax.make_jaxpr(lambda: mg.solve(model))())}
        result = solved(model)
    assert not any("callback" in name for name in found)
    close(checker.qp_objective(model, result.solution.x), expected.objective)
    assert checker.qp_violation(model, result.solution.x) < 1e-5
    assert result.iterations <= 3 * expected.iterations


def test_the_matrix_free_finisher_ends_a_slow_run():
    noisy = np.cos(np.arange(700) / 90) + 0.1 * np.sin(np.arange(700))
    rises = scipy.sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(699, 700))
    model = mg.models.QP(scipy.sparse.eye_array(700), -noisy, rises, 0.0, None)
    with device.assuming(dataclasses.replace(device.ACCELERATOR, newton_up_to_order=0)):
        result = solved(model, tol=1e-9, method=mg.MGADMM(accelerate=False), max_iter=1000)
    assert result.finishing_steps > 0
    close(result.solution.x, scipy.optimize.isotonic_regression(noisy).x)


@pytest.mark.usefixtures("x64")
def test_the_kernels_without_loops_or_library_calls():
    root, right = RNG.normal(size=(8, 9)), RNG.normal(size=8)
    close(eliminated(root @ root.T, right), np.linalg.solve(root @ root.T, right), 1e-10)
    close(np.maximum(root - level_by_sorting(root, 2.5), 0).sum(), 2.5, 1e-12)


@pytest.mark.parametrize(
    ("kind", "slow"),
    [
        ("NVIDIA A100-SXM4-80GB", False),
        ("NVIDIA H100 80GB HBM3", False),
        ("Tesla V100-PCIE-16GB", False),
        ("NVIDIA GeForce RTX 4090", True),
        ("NVIDIA RTX A1000", True),
        ("NVIDIA A10G", True),
        ("Tesla T4", True),
    ],
)
def test_the_profile_knows_which_cards_have_fast_float64(kind, slow):
    assert device.profile_for("gpu", kind).slow_float64 == slow


def test_the_report_has_a_verified_row_for_each_case():
    assert device_report.table(40, "passed").count("| SOLVED | True |") == 4
