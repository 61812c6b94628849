"""Solves that differ only in their vectors, from Python and under `lax.scan`, against DAQP."""

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import mgadmm_jax as mg
from benchmarks.control_cases import on_inputs, with_states
from benchmarks.peers.control import closed_loop
from mgadmm_jax.base.fingerprint import equations
from mgadmm_jax.driver import repeats, setups, solve
from mgadmm_jax.models import QP, Conic, quadratic_program

from ..support import close, compilations, solved, staged

RNG = np.random.default_rng(0)
P, A = np.array([[2.0, 0.5, 0], [0.5, 1, 0], [0, 0, 3]]), RNG.normal(size=(4, 3))
ONES, COSTS = np.ones(4), 3 * RNG.normal(size=(8, 3))


def exact(P, q, A, l, u):
    P, A = (scipy.sparse.csr_array(M).toarray() for M in (P, A))
    l, u = np.array(l, float), np.array(u, float)
    return daqp.solve(P, np.array(q, float), A, u, l, 5 * (l == u).astype(np.intc))[0]


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(
        module, name, lambda *args, **options: calls.append(1) or function(*args, **options)
    )
    return calls


def settled(build):
    """The last result of a loop, which is by then one program."""
    result = None
    for q in COSTS[:5]:
        result = solved(build(q), init=result)
    return result


@pytest.mark.parametrize("stored", [np.array, scipy.sparse.csc_matrix])
def test_a_loop_reads_and_factorises_once_and_sees_a_change_in_place(stored, monkeypatch):
    plans = counted(monkeypatch, setups, "Runner")
    reads = counted(monkeypatch, quadratic_program, "read_semidefinite")
    own, rows = stored(P + RNG.random() * np.eye(3)), stored(A)
    result = settled(lambda q: QP(own, q, rows, -ONES, ONES))
    assert (len(plans), len(reads)) == (1, 2)  # The cold solve keeps nothing.
    for changed in (None, own, rows):
        if changed is not None:
            changed *= 2
        result = solved(QP(own, COSTS[5], rows, -ONES, ONES), init=result)
        close(result.solution.x, exact(own, COSTS[5], rows, -ONES, ONES))
    assert len(plans) == 3
    own *= -1
    with pytest.raises(ValueError, match="P is not positive semidefinite"):
        mg.solve(QP(own, COSTS[5], rows, -ONES, ONES), init=result)


@pytest.mark.usefixtures("cpu_route")
@pytest.mark.parametrize(("array", "tol"), [(np.float64, 1e-5), (jnp.float32, 1e-3)])
@pytest.mark.parametrize(
    "model",
    [
        lambda P, q, A, b: QP(P, q, A, None, b),
        lambda P, q, A, b: Conic(P, q, A, b, {"l": 1, "q": [3]}),
    ],
    ids=["QP", "Conic"],
)
def test_one_program_gives_the_result_of_the_usual_way(model, array, tol, monkeypatch):
    def build(q):
        return model(*map(array, (P, q, A, [1, 2, 0.5, 0.5])))

    start = settled(build)
    usual = solved(build(COSTS[6]), init=start, time_limit=600)
    monkeypatch.setattr(solve, "solve_plainly", None)
    again = solved(build(COSTS[6]), init=start)
    close(again.solution.x, usual.solution.x, tol)
    for ours, theirs in zip(*map(jax.tree.leaves, (again, usual)), strict=True):
        assert (type(ours), ours.dtype, ours.shape) == (type(theirs), theirs.dtype, theirs.shape)


def test_a_change_in_place_does_not_reach_the_set_up_of_the_earlier_matrices():
    own = P + RNG.random() * np.eye(3)
    earlier, result = own.copy(), settled(lambda q: QP(own, q, A, -ONES, ONES))
    own *= 9
    result = solved(QP(earlier, COSTS[5], A, -ONES, ONES), init=result)
    close(result.solution.x, exact(earlier, COSTS[5], A, -ONES, ONES))


@pytest.mark.usefixtures("cpu_route")
def test_each_step_of_a_loop_may_have_limits_of_its_own(monkeypatch):
    start = settled(lambda q: QP(P, q, A, -ONES, ONES))
    plans, model = counted(monkeypatch, setups, "Runner"), QP(P, COSTS[7], A, -ONES, ONES)
    assert solved(model, init=start, tol=1e-11, max_iter=900).dual_residual <= 1e-11
    assert mg.solve(model, init=start, tol=0, max_iter=7).iterations == 7
    with pytest.raises(ValueError, match="tol must not be negative"):
        mg.solve(model, init=start, tol=-1.0, max_iter=900)
    assert not plans


def test_a_callable_does_not_go_stale_in_a_loop():
    gain = np.ones(3)
    rows = mg.operators.Function(lambda x: gain * x, (3,))
    result = settled(lambda q: QP(np.eye(3), q, rows, -1.0, 1.0))
    gain *= 4
    close(solved(QP(np.eye(3), -ONES[:3], rows, -1.0, 1.0), init=result).solution.x, ONES[:3] / 4)


def test_a_loop_still_names_bad_vectors_and_follows_new_equations():
    start, q = settled(lambda q: QP(P, q, A, -ONES, ONES)), COSTS[0]
    cases = {
        "q holds NaN": (q * np.nan, -ONES, ONES),
        "l exceeds u in row 3": (q, np.array([-1, -1, -1, 1 + 1e-9]), ONES),
        r"u has shape \(3,\)": (q, -ONES, ONES[:3]),
    }
    for message, (costs, l, u) in cases.items():
        with pytest.raises(ValueError, match=message):
            mg.solve(QP(P, costs, A, l, u), init=start)
    l = np.array([-1.0, 1, -1, -1])
    close(solved(QP(P, q, A, l, ONES), init=start).solution.x, exact(P, q, A, l, ONES))
    with pytest.warns(mg.ConvergenceWarning, match="PRIMAL_INFEASIBLE"):
        mg.solve(QP(P, q, A, ONES - 1e-3, ONES), init=start)


@pytest.mark.usefixtures("cpu_route")
def test_a_loops_program_polishes_its_warm_starts_early(monkeypatch):
    controller, found = on_inputs(12), []
    usual = counted(monkeypatch, solve, "solve_plainly")

    def step(q, l, u):
        last = found[-1] if found else None
        found.append(solved(QP(controller.P, q, controller.A, l, u), init=last, tol=1e-8))
        close(found[-1].solution.x, exact(controller.P, q, controller.A, l, u), 1e-6)
        return found[-1].solution.x

    closed_loop(controller, step)
    assert len(usual) <= 1 + repeats.FIRST_CALLS
    assert np.median([result.iterations for result in found[3:]]) < 30


@pytest.mark.usefixtures("cpu_route")
def test_a_long_loop_compiles_one_program(monkeypatch):
    rows = RNG.normal(size=(7, 3))
    result = settled(lambda q: QP(P, q, rows, -1.0, 1.0))
    monkeypatch.setattr("mgadmm_jax.interpreter.break_even.COMPILING_A_STEP", 0)
    with compilations() as seen:
        for q in COSTS:
            result = solved(QP(P, q, rows, -1.0, 1.0), init=result)
            close(result.solution.x, exact(P, q, rows, -np.ones(7), np.ones(7)))
    assert len(seen) == 1


def test_a_batch_is_refused_as_one_warm_start():
    model = QP(P, COSTS[0], A, -ONES, ONES)
    with pytest.raises(ValueError, match="init is a batch"):
        mg.solve(model, init=jax.tree.map(lambda leaf: leaf[None], solved(model)))


@pytest.mark.usefixtures("x64")
def test_a_scan_finds_equations_in_traced_bounds_and_recovers_from_a_poor_sigma():
    controller = with_states(12, spread=1.0)

    def step(carried, noise):
        state, (q, l, u) = carried[0], controller.vectors(carried[0])
        result = mg.solve(QP(controller.P, q, controller.A, l, u), init=carried[1], tol=1e-8)
        following = controller.following(state, result.solution.x, noise), result
        return following, (state, result.solution.x, result.iterations)

    first = solved(QP(controller.P, np.zeros(40), controller.A, controller.l, controller.u))
    first = jax.tree.map(lambda leaf: 1e4 * leaf if leaf is first.sigma else leaf, first)
    loop = staged(lambda first: jax.lax.scan(step, (np.ones(4), first), controller.noise)[1])
    states, found, iterations = loop(first)
    for state, x in zip(np.array(states), found, strict=True):
        q, l, u = controller.vectors(state)
        close(x, exact(controller.P, q, controller.A, l, u), 1e-6)
    assert iterations.max() < 300


@pytest.mark.usefixtures("cpu_route")
@pytest.mark.parametrize(("traced", "expected"), [(False, 0), (True, 1)])
def test_a_traced_program_leaves_out_the_set_up_of_concrete_matrices(traced, expected):
    def solution(q, b, own):
        return mg.solve(QP(own if traced else P, q, A, -np.inf, b)).solution.x

    found = equations(jax.make_jaxpr(solution)(COSTS[0], ONES, P).jaxpr)
    assert sum(eqn.primitive.name == "eigh" for eqn in found) == expected


@pytest.mark.usefixtures("x64")
def test_a_member_with_nan_harms_no_shared_matrixs_gradient():
    def loss(matrices, bounds):
        solve = jax.vmap(lambda u: mg.solve(QP(matrices[0], COSTS[0], matrices[1], None, u)))
        result = solve(bounds)
        return jnp.where(result.converged, result.solution.x[:, 0] + result.objective, 0).sum()

    def by_daqp(step):
        own, rows = P + step * np.eye(3), A + step
        x = exact(own, COSTS[0], rows, -1e9 * ONES, ONES / 9)
        return x[0] + x @ own @ x / 2 + COSTS[0] @ x

    slopes = staged(jax.grad(loss), jit=False)((P, A), np.array([ONES / 9, ONES * np.nan]))
    close(np.trace(slopes[0]) + slopes[1].sum(), (by_daqp(1e-5) - by_daqp(-1e-5)) / 2e-5, 1e-4)
