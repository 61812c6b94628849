import _thread
import concurrent.futures
import signal
import threading

import jax
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import generators
from mgadmm_jax.driver import plain

from ..support import MODELS, SMALL_QP, changed, close, compilations, solve_quietly, solved


def test_a_run_that_is_cut_short_reports_its_true_residuals():
    with pytest.warns(
        mg.ConvergenceWarning, match="MAX_ITERATIONS after 3 iterations.*Raise max_iter"
    ):
        result = mg.solve(SMALL_QP, max_iter=3)
    terms = SMALL_QP.P @ result.solution.x, SMALL_QP.q, SMALL_QP.A.T @ result.solution.dual
    close(
        result.dual_residual,
        np.linalg.norm(sum(terms)) / (1 + max(map(np.linalg.norm, terms))),
        1e-9,
    )
    assert not result.converged


def test_tol_zero_runs_exactly_max_iter_with_a_bounded_history():
    result = mg.solve(SMALL_QP, tol=0, max_iter=5003)
    assert result.iterations == result.history.iteration[-1] == 5003
    assert result.history.sigma.shape == (128,)
    assert np.all(np.diff(result.history.iteration) >= 0)


def test_the_time_limit():
    with pytest.warns(mg.ConvergenceWarning, match="TIME_LIMIT"):
        assert np.isfinite(mg.solve(SMALL_QP, tol=0, max_iter=10**9, time_limit=0.05).objective)
    with pytest.raises(ValueError, match="time_limit cannot be used under"):
        jax.jit(lambda: mg.solve(SMALL_QP, time_limit=1))()


@pytest.mark.parametrize("compile", [False, True])
def test_ctrl_c_ends_an_endless_call(compile):
    solved(SMALL_QP, compile=compile)
    # A background job starts with this signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Timer(0.3, _thread.interrupt_main).start()
        with pytest.raises(KeyboardInterrupt):
            mg.solve(SMALL_QP, tol=0, max_iter=10**9, compile=compile)
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("name", MODELS)
def test_a_warm_start_from_the_solution_ends_at_the_first_check(name):
    first = solved(MODELS[name], tol=1e-9)
    for init in (first, first.solution):
        again = solved(MODELS[name], init=init)
        assert again.iterations == again.history.iteration[0]
        close(again.objective, first.objective)


def test_a_warm_start_from_a_failed_run_or_another_shape():
    failed = jax.tree.map(
        lambda field: field * np.nan if field.dtype.kind == "f" else field, solved(SMALL_QP)
    )
    close(solved(SMALL_QP, init=failed).objective, solved(SMALL_QP).objective)
    with pytest.raises(ValueError, match=r"init\.x has shape \(3,\)"):
        mg.solve(SMALL_QP, init=mg.models.QPSolution(x=np.zeros(3)))


@pytest.mark.usefixtures("cpu_route")
def test_new_values_never_recompile():
    solved(SMALL_QP, method=mg.MGADMM(rho=1.5, sigma=1.0), compile=True)
    slow = solved(
        changed("QP", q=1e4 * SMALL_QP.q, P=SMALL_QP.P / 1e4),
        method=mg.MGADMM(rho=1.5, sigma=1.0),
        compile=True,
    )
    assert slow.finishing_steps  # so Newton's method is compiled too
    with compilations() as seen:
        for k in range(1, 30):
            method = mg.MGADMM(rho=1 + k / 40, sigma=k)
            solved(
                changed("QP", q=k * SMALL_QP.q, P=SMALL_QP.P / k),
                method=method,
                tol=k * 1e-7,
                max_iter=9000 + k,
                compile=True,
            )
    assert not seen


def test_a_time_limit_needs_no_other_program():
    solved(SMALL_QP, compile=True)
    with compilations() as seen:
        solved(SMALL_QP, compile=True, time_limit=100)
    assert not seen


@pytest.mark.usefixtures("cpu_route")
def test_threads_get_the_same_answers_from_the_shared_sparse_factors():
    models = [generators.smoothing_qp(300, seed) for seed in range(8)]
    alone = [solved(model).objective for model in models]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert [result.objective for result in pool.map(mg.solve, models)] == alone


def test_progress_in_a_plain_call_and_under_jit(capsys):
    model = MODELS["NearestCorrelation"]
    mg.solve(model, verbose=True)
    assert "primal" in capsys.readouterr().err
    jax.jit(lambda: mg.solve(model, verbose=True).objective)().block_until_ready()
    jax.effects_barrier()
    assert "sigma" in capsys.readouterr().err


def test_summaries():
    result = solve_quietly(SMALL_QP, max_iter=3)
    assert "MAX_ITERATIONS" in repr(result)
    assert "x (12,), dual (20,)" in result._repr_html_()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": mg.MGADMM(rho=2.5)}, ValueError, "rho must lie"),
        ({"method": mg.MGADMM(sigma=0)}, ValueError, "sigma must be positive"),
        ({"method": mg.SPADMM(tau=1.7)}, ValueError, "tau must lie"),
        ({"method": mg.MGADMM(x_step="fast")}, ValueError, "x_step must be one of"),
        ({"method": mg.MGADMM}, TypeError, "method must be"),
        ({"tol": -1}, ValueError, "tol must not be negative"),
        ({"max_iter": 0}, ValueError, "max_iter must be"),
        ({"time_limit": -1}, ValueError, "time_limit must be"),
        ({"compile": "yes"}, TypeError, "compile must be"),
        ({"init": np.zeros(12)}, TypeError, "init must be"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        mg.solve(SMALL_QP, **options)


@pytest.mark.parametrize(("module", "slow"), [(plain, "make_plan"), (plain, "_task")])
def test_the_time_limit_does_not_wait_for_set_up_or_a_finisher(module, slow, monkeypatch):
    model, released = generators.convex_fit(np.sqrt(np.linspace(0, 1, 600))), threading.Event()
    solved(model)
    original = getattr(module, slow)

    def held_up(*arguments):
        released.wait(60)
        return original(*arguments)

    monkeypatch.setattr(module, slow, held_up)
    try:
        result = solve_quietly(model, time_limit=1.0)
    finally:
        released.set()
    assert result.status == mg.Status.TIME_LIMIT
    assert (result.iterations > 0) == (slow == "_task")
    assert result.finishing_steps == 0
    assert np.isfinite(result.solution.x).all()


def test_work_that_outlasts_the_time_limit_stops(monkeypatch):
    original, loops = plain._slice, []

    def endless(*arguments):
        loops.append(threading.current_thread())
        run, summary = original(*arguments)
        return run, jax.lax.while_loop(lambda s: s[0] >= 0, lambda s: (s + 1) % 7, summary)

    solved(SMALL_QP, compile=False)
    monkeypatch.setattr(plain, "_slice", endless)
    assert solve_quietly(SMALL_QP, time_limit=1.0, compile=False).status == mg.Status.TIME_LIMIT
    loops[0].join(60)
    assert not loops[0].is_alive()
