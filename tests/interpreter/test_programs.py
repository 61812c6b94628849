"""When a program is interpreted, when it is compiled, and that both give one answer."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import composite_cases, generators
from mgadmm_jax.interpreter import programs

from ..support import (
    MODELS,
    SMALL_QP,
    changed,
    close,
    compilations,
    long_unless,
    solve_quietly,
    solved,
)

pytestmark = pytest.mark.usefixtures("cpu_route")
RNG = np.random.default_rng(0)
COUNTS, DESIGN = RNG.poisson(3, 50), RNG.uniform(0, [1, 100, 1e4], (50, 3))
PROBLEMS = {
    **MODELS,
    **{name: composite_cases.statement(name, 0.02) for name in composite_cases.CASES},
    "sparse, by the interior route": generators.convex_fit(np.sqrt(np.linspace(0, 1, 600))),
    "(91), by Newton's method": generators.penalized_qp(60, 20, hinge=True),
    "(91), by reweighting": generators.penalized_qp(700, 260, hinge=False),
    "warmed up in float32": mg.models.InverseCovariance(
        generators.sample_covariance(RNG, 130)[0], 0.1
    ),
    "a likelihood": mg.Problem(
        f=lambda x: jnp.sum(jnp.exp(DESIGN @ x) - COUNTS * (DESIGN @ x)),
        p=mg.prox.L2Ball(0.5),
        x_shape=(3,),
    ),
    "float32": jax.tree.map(np.float32, SMALL_QP),
    "infeasible": changed("QP", l=SMALL_QP.u),
}


@pytest.fixture
def no_programs():
    programs.CACHE.clear()


@pytest.mark.parametrize("name", long_unless(PROBLEMS, "QP", "warmed up in float32", "infeasible"))
def test_both_ways_give_one_answer(name):
    with compilations() as seen:
        interpreted = solve_quietly(PROBLEMS[name], compile=False)
    assert not seen
    compiled = solve_quietly(PROBLEMS[name], compile=True)
    expected = mg.Status.PRIMAL_INFEASIBLE if name == "infeasible" else mg.Status.SOLVED
    assert interpreted.status == compiled.status == expected
    assert mg.verify(PROBLEMS[name], compiled)
    assert mg.verify(PROBLEMS[name], interpreted)
    describe = jax.tree.map(
        lambda leaf: (type(leaf), leaf.shape, leaf.dtype), (interpreted, compiled)
    )
    assert str(jax.tree.leaves(describe[0])) == str(jax.tree.leaves(describe[1]))
    if name != "infeasible":
        close(interpreted.objective, compiled.objective, 1e-4)


@pytest.mark.parametrize("name", long_unless(MODELS, "QP", "RobustPCA"))
def test_both_ways_take_the_same_steps(name):
    method = mg.MGADMM(accelerate=False)  # Extrapolation magnifies differences in rounding.
    both = [
        mg.solve(MODELS[name], method=method, tol=0, max_iter=15, compile=c) for c in (False, True)
    ]
    for interpreted, compiled in zip(*(jax.tree.leaves(r.solution) for r in both), strict=True):
        np.testing.assert_allclose(interpreted, compiled, rtol=1e-7, atol=1e-9)


@pytest.mark.usefixtures("no_programs")
def test_a_first_call_compiles_nothing_and_a_second_traces_nothing(monkeypatch):
    with compilations() as seen:
        solved(SMALL_QP)
    assert not seen
    monkeypatch.setattr(programs._Program, "_flat", None)
    solved(changed("QP", q=1.01 * SMALL_QP.q))


@pytest.mark.usefixtures("no_programs")
def test_a_long_run_compiles_its_loop_alone():
    with compilations() as seen:
        result = mg.solve(SMALL_QP, tol=0, max_iter=50_000)
    assert seen == ["jit(_slice)"]
    close(result.objective, solved(SMALL_QP, tol=1e-9).objective, 1e-7)


@pytest.mark.usefixtures("no_programs")
def test_nothing_is_compiled_when_the_time_left_is_too_short_for_it():
    with compilations() as seen:
        result = solve_quietly(SMALL_QP, tol=0, max_iter=10**9, time_limit=2)
    assert result.status == mg.Status.TIME_LIMIT
    assert not seen


def test_repeated_solves_compile_at_the_same_call_whatever_the_clock(monkeypatch):
    def calls_until_compiled():
        programs.CACHE.clear()
        with compilations() as seen:
            return next(k for k in range(200) if solved(MODELS["RobustPCA"]) and seen)

    first = calls_until_compiled()
    monkeypatch.setattr("mgadmm_jax.driver.clock.SLICE_SECONDS", 0.0)
    assert 3 <= first == calls_until_compiled()


def test_a_function_without_a_rule_is_compiled():
    problem = mg.Problem(
        f=lambda x: jnp.sum(jax.scipy.special.i0(x - 2)), p=mg.prox.Box(0, 1), x_shape=(2,)
    )
    with compilations() as seen:
        close(solved(problem, compile=False).solution.x, [1, 1])
    assert "jit(_slice)" in seen


@pytest.mark.usefixtures("no_programs")
@pytest.mark.parametrize("compile", [False, True])
def test_the_cache_lets_old_programs_go(compile, monkeypatch):
    monkeypatch.setattr(programs, "CACHE_WEIGHT", 1.0)
    gc.freeze()  # A collection then passes over only what this test makes.
    programs.Runner(np.ones(1), compile=compile)(jnp.sin)
    first = weakref.ref(*programs.CACHE._programs.values())
    for size in range(2, 20):
        programs.Runner(np.ones(size), compile=compile)(jnp.sin)
    gc.collect()
    gc.unfreeze()
    assert first() is None


@pytest.mark.usefixtures("no_programs")
def test_a_long_path_compiles_early_and_a_short_one_never():
    def build(scale):
        return changed("RobustPCA", M=scale * MODELS["RobustPCA"].M)

    with compilations() as seen:
        mg.solve_path(build, np.ones(2), tol=0, max_iter=300)
        assert not seen
        mg.solve_path(build, np.ones(150), tol=0, max_iter=300)
    assert seen == ["jit(_slice)"]


def test_an_interpreted_result_outlives_the_donation_of_its_argument():
    """As the anchor of a search for a certificate does, beside a compiled loop."""
    compiled = programs.Runner(np.float32(1), compile=True)
    carried = compiled(jnp.add, np.ones(5000, np.float32))
    kept = programs.Runner(np.float32(1), compile=False)(lambda _, same: same, carried)
    assert compiled(jnp.add, carried, donate=True)[0] == 3
    assert kept[0] == 2


def test_a_result_shares_no_memory_with_the_data_or_the_next_result():
    start = solved(SMALL_QP, compile=False)
    result = solve_quietly(SMALL_QP, init=start, max_iter=1, compile=False)
    given = jax.tree.leaves((start, dataclasses.astuple(SMALL_QP)))
    assert not any(np.shares_memory(a, b) for a in jax.tree.leaves(result) for b in given)
    start.certificate.multiplier[:] = 1
    assert not solved(SMALL_QP, compile=False).certificate.multiplier.any()
