"""The routes of a GPU, run on whichever device is present."""

import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import mgadmm_jax as mg
from benchmarks import generators
from mgadmm_jax.admm.stages.float32 import Float32
from mgadmm_jax.base import device
from mgadmm_jax.base.fingerprint import equations
from mgadmm_jax.driver import setups
from mgadmm_jax.driver.batches import _profile_for_chunks
from mgadmm_jax.driver.plan import make_plan
from mgadmm_jax.driver.precision import in_float32
from mgadmm_jax.driver.read import read_request
from mgadmm_jax.interpreter import programs
from mgadmm_jax.linsys.dense import Cholesky
from mgadmm_jax.prox.thresholds import level_by_sorting

from ..support import MODELS, changed, close, long_unless, solved, staged

pytestmark = pytest.mark.usefixtures("general_method")

RNG = np.random.default_rng(0)


@pytest.fixture
def accelerator():
    with device.assuming(device.ACCELERATOR):
        yield


@pytest.mark.parametrize("name", long_unless(MODELS, "SDP", "RobustPCA"))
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
def test_backtracking_follows_a_curvature_that_grows():
    """The curvature at the solution is far above that at the start."""
    b = np.array([40.0, 300.0, 2000.0])
    problem = mg.Problem(f=lambda x: jnp.sum(jnp.exp(x) - b * x), p=mg.prox.L1(1.0), x_shape=3)
    close(solved(problem, tol=1e-9).solution.x, np.log(b - 1), 1e-6)
    # An extrapolation far up the exponential must not leave (17) with a useless majorizer.
    close(mg.solve(problem, tol=0, max_iter=1000).solution.x, np.log(b - 1), 1e-6)


@pytest.mark.usefixtures("accelerator")
def test_an_svd_stands_in_for_a_gram_matrix():
    """A Gram matrix would drown the second component."""
    left, right = (np.linalg.qr(RNG.normal(size=(size, 2)))[0] for size in (60, 12))
    M = left * [1e7, 3.0] @ right.T
    problem = mg.Problem(f=mg.smooth.LeastSquares(1, M), p=mg.prox.NuclearNorm(1.0))
    x = solved(problem, tol=1e-13).solution.x
    np.testing.assert_allclose(x, left * [1e7 - 1, 2.0] @ right.T, atol=1e-5)


@pytest.mark.long
@pytest.mark.usefixtures("accelerator")
def test_extrapolating_once_a_period_saves_iterations():
    model = generators.penalized_qp(40, 120, hinge=False)
    plain, periodic = (
        solved(model, method=mg.MGADMM(accelerate=on, polish=False)) for on in (False, True)
    )
    close(periodic.objective, plain.objective)
    assert periodic.iterations < 0.8 * plain.iterations


@pytest.fixture
def uploads(monkeypatch):
    """For each program that is called, its name and the arrays that it takes from the host."""
    seen, original = [], programs._Program.compiled.func

    def counted(jitted, *groups):
        on_host = sum(not isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(groups))
        seen.append((jitted.__name__, on_host))
        return jitted(*groups)

    def compiled(program):
        return tuple(functools.partial(counted, jitted) for jitted in original(program))

    monkeypatch.setattr(programs, "CACHE", programs._Cache())
    monkeypatch.setattr(programs._Program, "compiled", functools.cached_property(compiled))
    programs._Program.compiled.__set_name__(programs._Program, "compiled")
    return seen


@pytest.mark.usefixtures("accelerator")
def test_the_run_stays_on_the_device_and_a_slice_takes_one_array_from_the_host(uploads):
    result = solved(MODELS["PenalizedQP"])
    assert result.iterations > 40 and result.finishing_steps > 0
    assert all(count == (name == "_slice") for name, count in uploads)
    assert sum(name == "_slice" for name, _ in uploads) <= 4  # of two phases


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("placed", [np.asarray, jnp.asarray])
def test_a_loop_uploads_and_factorises_its_matrices_once(placed, monkeypatch):
    qp, put, moved = MODELS["QP"], jax.device_put, []
    monkeypatch.setattr(device, "_default_device", lambda: types.SimpleNamespace(platform="gpu"))
    model = dataclasses.replace(qp, P=placed(1.5 * qp.P), A=placed(qp.A))
    start = solved(model, init=solved(model))
    monkeypatch.setattr(setups, "Runner", None)
    monkeypatch.setattr(jax, "device_put", lambda a, *r, **o: moved.append(a) or put(a, *r, **o))
    result = solved(dataclasses.replace(model, q=-qp.q), init=start)
    assert moved and max(map(np.ndim, jax.tree.leaves(moved))) == 1
    assert mg.verify(dataclasses.replace(model, q=-qp.q), result)


def calls_the_host(function, *arguments):
    found = equations(jax.make_jaxpr(function)(*arguments))
    return any("callback" in eqn.primitive.name for eqn in found)


@pytest.mark.usefixtures("accelerator")
def test_only_newtons_steps_of_a_single_problem_call_the_host():
    model = generators.smoothing_qp(1500)

    def objective(q, **options):
        return mg.solve(dataclasses.replace(model, q=q), method=mg.MGADMM(**options)).objective

    assert calls_the_host(objective, model.q)
    assert not calls_the_host(functools.partial(objective, polish=False), model.q)
    assert not calls_the_host(jax.vmap(objective), model.q[None])


@pytest.mark.usefixtures("accelerator")
def test_the_hosts_factor_ends_a_slow_run():
    noisy = np.cos(np.arange(1400) / 180) + 0.1 * np.sin(np.arange(1400))
    rises = scipy.sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(1399, 1400))
    result = solved(mg.models.QP(1.0, -noisy, rises, 0.0, None), tol=1e-11)
    assert result.finishing_steps > 0
    close(result.solution.x, scipy.optimize.isotonic_regression(noisy).x, 1e-9)


@pytest.mark.long
def test_the_matrix_free_finisher_ends_a_slow_run():
    noisy = np.cos(np.arange(700) / 90) + 0.1 * np.sin(np.arange(700))
    rises = scipy.sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(699, 700))
    model = mg.models.QP(scipy.sparse.eye_array(700), -noisy, rises, 0.0, None)
    result = solved(model, tol=1e-9, method=mg.MGADMM(accelerate=False, factorise=False))
    assert result.finishing_steps > 0
    close(result.solution.x, scipy.optimize.isotonic_regression(noisy).x)


@pytest.mark.usefixtures("x64")
def test_the_threshold_without_a_loop():
    root = RNG.normal(size=(8, 9))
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
    assert device.accelerator_profile(kind, 0).slow_float64 == slow


@pytest.mark.parametrize(("gigabytes", "workspace"), [(0, 2**28), (18, 2**32), (63.7, 2**33)])
def test_the_workspace_follows_the_least_memory_of_the_cards(gigabytes, workspace, monkeypatch):
    reports = {"bytes_limit": int(gigabytes * 1e9)} if gigabytes else None, {"bytes_limit": 10**11}
    cards = [types.SimpleNamespace(memory_stats=lambda own=own: own) for own in reports]
    monkeypatch.setattr(jax, "local_devices", lambda backend: cards)
    assert device._profile_on.__wrapped__("gpu", "NVIDIA H100").workspace == workspace


@pytest.mark.usefixtures("x64")
def test_the_limits_of_a_cpu_do_not_hold_a_gpu_back():
    def planned(profile, rows):
        model = mg.models.PenalizedQP(1.0, np.ones(100), np.ones((rows, 100)), np.ones(rows), 1.0)
        with device.assuming(profile):
            inputs = read_request(model, None, None, None, None).inputs
        plan = jax.eval_shape(make_plan, inputs)
        chunk = jax.eval_shape(_profile_for_chunks, inputs, None).chunk
        return plan.solver.dense, any(type(own) is Float32 for own in plan.stages.stages), chunk

    assert planned(device.CPU, 2000) == (True, True, 32)
    assert planned(device.ACCELERATOR, 2000) == (True, False, 1600)
    assert planned(device.CPU, 90_000) == (False, True, 32)
    # Each member's weighted copy of H takes 72 MB, of 8.6 GB.
    assert planned(device.ACCELERATOR, 90_000) == (True, True, 119)


@pytest.mark.parametrize(("profile", "loops"), [(device.CPU, 1), (device.ACCELERATOR, 0)])
def test_only_a_cpu_inverts_a_small_factor_in_groups(profile, loops):
    lower = np.tri(50, dtype=np.float32) + np.eye(50, dtype=np.float32)

    def inverse(lower):
        return Cholesky(lower).inverse_root(profile.serial_solve)

    close(staged(inverse)(lower) @ lower, np.eye(50))
    assert sum(eqn.primitive.name == "scan" for eqn in jax.make_jaxpr(inverse)(lower).eqns) == loops
