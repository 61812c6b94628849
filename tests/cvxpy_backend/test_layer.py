"""CVXPY's problems as layers, against Clarabel and its differences."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import mgadmm_jax as mg
from benchmarks import layer_cases
from mgadmm_jax.cvxpy_backend import CvxpyLayer

from ..support import close, compilations, long, staged

RNG = np.random.default_rng(0)
TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)


def matrices():
    X, A, B = cp.Variable((2, 3), nonneg=True), cp.Parameter((4, 2)), cp.Parameter((4, 3))
    weight = cp.Parameter(nonneg=True)
    cost = cp.sum_squares(A @ X - B) + weight * cp.sum(X) + 3 * weight
    values = RNG.normal(size=(4, 2)), RNG.normal(size=(4, 3)), 0.3
    return cp.Minimize(cost), [X[0] == X[1] + 0.1, X <= 0.3], [A, B, weight], values


def quadratic():
    x, P, q = cp.Variable(3, bounds=[-1, 2]), cp.Parameter((3, 3), PSD=True), cp.Parameter(3)
    root = RNG.normal(size=(4, 3))
    return cp.Minimize(cp.quad_form(x, P) + q @ x), [], [P, q], (root.T @ root, [-9.0, 1, 2])


def portfolio():
    w, returns, risk = cp.Variable(4), cp.Parameter(4), cp.Parameter((2, 4))
    limits = [cp.sum(w) == 1, cp.SOC(cp.Constant(0.3), risk @ w)]
    values = RNG.random(4), RNG.normal(size=(2, 4))
    return cp.Maximize(returns @ w + cp.sum(cp.entr(w))), limits, [returns, risk], values


def semidefinite():
    X, Y = cp.Variable((3, 3), PSD=True), cp.Variable((3, 3), symmetric=True)
    C, noise = cp.Parameter((3, 3), symmetric=True), RNG.normal(size=(3, 3))
    cost = cp.sum_squares(X - C) + cp.sum_squares(Y + C)
    return cp.Minimize(cost), [cp.trace(X) == 1, Y >> 0], [C], (noise + noise.T,)


def patterns():
    pattern = ([0, 2, 1], [1, 0, 1])
    S, D = cp.Variable((3, 2), sparsity=pattern), cp.Variable((3, 3), diag=True)
    M, E = cp.Parameter((3, 2), sparsity=pattern), cp.Parameter((3, 3), diag=True)
    cost = cp.sum_squares(S - M) + cp.sum_squares(D - E) + cp.sum(S)
    return (
        cp.Minimize(cost),
        [],
        [M, E],
        (np.array([[0.0, 1], [0, 2], [3, 0]]), np.diag([1.0, 2, 3])),
    )


def own_residual():
    """r is eliminated, as the variables that CVXPY adds are."""
    x, r, F, g = cp.Variable(2), cp.Variable(3), cp.Parameter((3, 2)), cp.Parameter(3)
    weight = cp.Parameter(nonneg=True)
    cost = weight * cp.sum_squares(r) + g @ r + cp.sum_squares(x)
    values = RNG.normal(size=(3, 2)), RNG.normal(size=3), 2.0
    return cp.Minimize(cost), [F @ x - g == r, cp.sum(x) == 1], [F, g, weight], values


def powers():
    x, budget = cp.Variable(3), cp.Parameter(2)
    limits = [cp.PowCone3D(x[0], x[1], x[2], 0.3), x[:2] <= budget, cp.ExpCone(x[2], 1, 9 * x[0])]
    return cp.Maximize(x[2]), limits, [budget], ([1.0, 2.0],)


def geometric():
    x, y = cp.Variable(2, pos=True), cp.Variable(pos=True)
    a, power = cp.Parameter(2, pos=True), cp.Parameter()
    limits = [cp.sum(cp.multiply(a, x)) + y <= 3, x[0] >= y**power]
    return cp.Maximize(x[0] * x[1] * y), limits, [a, power], ([2.0, 0.5], 0.1)


def by_clarabel(problem, parameters, values, gp=False):
    for parameter, value in zip(parameters, values, strict=True):
        if parameter.sparse_idx is None:
            parameter.value = np.asarray(value)
        else:
            entries = value[parameter.sparse_idx], parameter.sparse_idx
            parameter.value_sparse = scipy.sparse.coo_array(entries, parameter.shape)
    problem.solve("CLARABEL", gp=gp, **TIGHT)


def dense(value):
    return value.toarray() if scipy.sparse.issparse(value) else value


@pytest.mark.filterwarnings("ignore:.*(sparse CVXPY|inaccurate)")
@pytest.mark.parametrize(
    "make",
    [matrices, quadratic, portfolio, semidefinite, patterns, powers, geometric, own_residual],
)
def test_variables_duals_and_the_objective_match_clarabel(make):
    objective, constraints, parameters, values = make()
    problem, gp = cp.Problem(objective, constraints), make is geometric
    wanted = problem.variables() + [dual for own in constraints for dual in own.dual_variables]
    found, result = CvxpyLayer(problem, parameters, wanted, gp, tol=1e-9).solve(*values)
    assert all(leaf.value is None for leaf in (*wanted, *parameters) if leaf.sparse_idx is None)
    by_clarabel(problem, parameters, values, gp)
    close(result.objective, problem.value)
    for ours, theirs in zip(found, wanted, strict=True):
        assert np.shape(ours) == np.shape(dense(theirs.value))
        np.testing.assert_allclose(ours, dense(theirs.value), atol=1e-3)


@pytest.mark.usefixtures("x64")
@pytest.mark.filterwarnings("ignore:.*inaccurate")
@pytest.mark.parametrize(("make", "mode"), [(own_residual, jax.jacfwd), long(geometric, jax.grad)])
def test_derivatives_match_clarabels_differences(make, mode):
    objective, constraints, parameters, values = make()
    problem, gp = cp.Problem(objective, constraints), make is geometric
    x, values = problem.variables()[0], [np.asarray(value) for value in values]
    layer, weights = CvxpyLayer(problem, parameters, [x], gp), RNG.normal(size=x.shape)
    slopes = staged(mode(lambda own: weights @ layer(*own)[0]), jit=False)(values)
    moves, ends = [np.abs(value) / 10 + 0.1 for value in values], []
    for step in (-1e-2, 1e-2):
        by_clarabel(
            problem, parameters, [v + step * m for v, m in zip(values, moves, strict=True)], gp
        )
        ends.append(weights @ x.value)
    close(sum(map(np.vdot, slopes, moves)), (ends[1] - ends[0]) / 2e-2, 2e-3)


@pytest.mark.usefixtures("x64")
def test_a_symmetric_parameter_gets_a_symmetric_gradient():
    x, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 - x[0])), [P], [x])
    value = np.array([[2.0, 1], [1, 3]])
    first, second = np.linalg.inv(value)
    wanted = -(np.outer(first, second) + np.outer(second, first)) / 2
    close(staged(jax.grad(lambda P: layer(P)[0][1]), jit=False)(value), wanted)


@pytest.mark.parametrize(
    ("dtype", "spread", "order"), [("f8", 1e3, 2), ("f4", 2.0, 2), ("f4", 1e3, 5)]
)
def test_a_square_is_multiplied_out_only_where_the_digits_allow(dtype, spread, order):
    F, x, g = np.array([[1, 1], [0, 2 / spread], [0, 0]]), cp.Variable(2), cp.Parameter(3)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(F @ x - g))), [g], [x])
    (found,), result = layer.solve((F @ [1, 2]).astype(dtype))
    assert len(result.solution.x) == order
    close(F @ found, F @ [1, 2], 1e-3)


@pytest.mark.long
@pytest.mark.usefixtures("x64")
def test_a_polishing_step_that_goes_astray_does_not_replace_the_warm_up():
    case = layer_cases.portfolio(256)
    values = np.random.default_rng(10).normal(0.05, 0.03, (256, 30)), *case.values[1:]
    (weights,), result = CvxpyLayer(case.problem, case.parameters, [case.variable]).solve(*values)
    close(weights[:32], case.solutions((values[0][:32], *values[1:])), 1e-4)
    assert result.finishing_steps.max() < 30


def interval_layer(**options):
    """x is the goal times the gain, clipped to [low, 1]."""
    x, goal, gain, low = cp.Variable(2), cp.Parameter(2), cp.Parameter(2), cp.Parameter(name="low")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - goal - gain)), [x >= low, x <= 1])
    return CvxpyLayer(problem, [goal, gain, low], [x], **options)


def test_an_infeasible_member_harms_no_other_in_float32():
    layer, goals = interval_layer(), np.float32([[0.5, 3], [0.2, 0.1], [-4, 0.3]])

    def loss(goals, shared):
        (x,), result = layer.solve(goals, shared, np.float32([0, 2, -1]))
        return jnp.sum(x**2), (x, result.status)

    slopes, (x, status) = staged(jax.grad(loss, (0, 1), has_aux=True))(goals, np.zeros(2, "f4"))
    assert status.tolist() == [0, mg.Status.PRIMAL_INFEASIBLE, 0] and x.dtype == np.float32
    assert np.isnan(x[1]).all()
    close(x[::2], [[0.5, 1], [-1, 0.3]], 1e-3)
    close(slopes[0], [[1, 0], [0, 0], [0, 0.6]], 1e-3)
    close(slopes[1], [1, 0.6], 1e-3)


def test_data_that_no_batched_value_touches_stays_shared():
    objective, constraints, parameters, values = portfolio()
    program = CvxpyLayer(cp.Problem(objective, constraints), parameters, [])._program

    def data(returns, risk):
        model = program([returns, risk], np.dtype("f4")).model
        return model.q, model.A, model.b

    arrays = [jnp.asarray(value, "f4") for value in values]
    jax.vmap(data, (0, None), (0, None, None))(jnp.stack([arrays[0]] * 2), arrays[1])
    with pytest.raises(ValueError, match="out_axes"):
        jax.vmap(data, (None, 0), (0, None, None))(arrays[0], jnp.stack([arrays[1]] * 2))


def test_a_plain_call_compiles_nothing_and_can_start_warm():
    objective, constraints, parameters, values = matrices()
    layer = CvxpyLayer(
        problem := cp.Problem(objective, constraints), parameters, problem.variables()
    )
    with compilations() as seen:
        (X,), cold = layer.solve(*values)
    assert X.dtype == np.float64 and X.min() >= 0 and not seen
    for options in ({"init": cold}, {"warm_start": True}):
        assert layer.solve(*values, **options)[1].iterations < cold.iterations


def test_the_arguments_of_cvxpylayers_and_a_plain_batch():
    layer = interval_layer(solver="DIFFCP", solver_args={"eps": 1e-14, "acceleration_lookback": 0})
    with pytest.warns(mg.ConvergenceWarning, match="1 of 2 problems are unsolved"):
        (x,) = layer([0.5, 3], np.zeros(2), [0.0, 2.0], solver_args={"solve_method": "ECOS"})
    close(x[0], [0.5, 1], 1e-8)


@pytest.mark.parametrize(
    ("placed", "named"),
    [((True,), {}), (("DIFFCP",), {"gp": True}), ((None, True, False, None, {"eps": 1e-8}), {})],
)
def test_arguments_may_stand_where_any_version_of_cvxpylayers_takes_them(placed, named):
    x, a = cp.Variable(pos=True), cp.Parameter(pos=True)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(x + a / x)), [a], [x], *placed, **named)
    close(layer(9.0)[0], 3, 1e-4)


@pytest.mark.usefixtures("x64")
def test_the_gradient_of_a_batch_of_ridge_regressions_matches_the_closed_form():
    """Once its square is multiplied out, the cone program has no rows."""
    x, A, b = cp.Variable(3), cp.Parameter((5, 3)), cp.Parameter(5)
    cost = cp.sum_squares(A @ x - b) + cp.sum_squares(x)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost)), [A, b], [x])
    matrices, target = RNG.normal(size=(4, 5, 3)), RNG.normal(size=5)

    def ridge(A, b):
        return jnp.linalg.solve(A.mT @ A + np.eye(3), (b @ A)[..., None]).sum()

    gradient = jax.grad(lambda *values: layer(*values)[0].sum(), (0, 1))
    ours = staged(gradient, jit=False)(matrices, target)
    for found, wanted in zip(ours, jax.grad(ridge, (0, 1))(matrices, target), strict=True):
        close(found, wanted)


def test_bad_input_is_named():
    x, a, b = cp.Variable(2), cp.Parameter(2, name="a"), cp.Parameter(name="b", nonneg=True)
    problem = cp.Problem(cp.Minimize(b * cp.norm1(x) + a @ x))
    layer = CvxpyLayer(problem, [a, b], [x])
    batch_of_one = jax.tree.map(lambda leaf: leaf[None], layer.solve(np.ones(2), 2.0)[1])
    cases = {
        "not DPP": lambda: CvxpyLayer(cp.Problem(cp.Minimize(b * (a @ x))), [a, b], [x]),
        "parameter b once": lambda: CvxpyLayer(problem, [a], [x]),
        "not one of the problem's": lambda: CvxpyLayer(problem, [a, b], [cp.Variable()]),
        r"2 parameters \(a, b\), but got 1": lambda: layer(np.ones(2)),
        r"a has shape \(3,\)": lambda: layer(np.ones(3), 1.0),
        "batch sizes differ": lambda: layer(np.ones((3, 2)), np.ones(4)),
        "b breaks the parameter's attribute nonneg": lambda: layer(np.ones(2), -1.0),
        "a holds NaN": lambda: layer([np.nan, 0], 1.0),
        r"init is a batch of shape \(1,\)": lambda: layer(np.ones(2), 2.0, init=batch_of_one),
    }
    for message, call in cases.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.filterwarnings("ignore:.*sparse CVXPY")
@pytest.mark.parametrize(("number", "attribute"), [(0, "sparsity"), (1, "diag")])
def test_an_entry_outside_a_parameters_pattern_is_refused(number, attribute):
    objective, _, parameters, values = patterns()
    values[number][2, 1] = 1
    with pytest.raises(ValueError, match=f"breaks the parameter's attribute {attribute}"):
        CvxpyLayer(cp.Problem(objective), parameters, [])(*values)


@pytest.mark.usefixtures("x64")
def test_a_traced_value_that_breaks_an_attribute_is_invalid_for_its_member_alone():
    x, goal = cp.Variable(2), cp.Parameter(2, bounds=[0, 3])
    weight, D = cp.Parameter(nonneg=True), cp.Parameter((2, 2), diag=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - goal) + weight * cp.sum(x)), [D @ x <= 1])
    layer = CvxpyLayer(problem, [goal, weight, D], [x])
    goals, weights, matrices = np.full((4, 2), [3, 1.0]), np.ones(4), np.full((4, 2, 2), np.eye(2))
    goals[1, 0], weights[2], matrices[3, 0, 1] = 3.1, -1, 0.5
    (found,), result = staged(layer.solve)(goals, weights, matrices)
    assert result.status.tolist() == [mg.Status.SOLVED] + [mg.Status.INVALID_INPUT] * 3
    close(found[0], [1, 0.5])
    assert np.isnan(found[1:]).all()
    with pytest.raises(ValueError, match="breaks the parameter's attribute bounds"):
        layer(goals[1], 1.0, np.eye(2))


def test_no_parameters_the_diff_engine_and_a_tolerance_for_infeasibility():
    def layer(goal, **options):
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - goal)), [x <= 1])
        return CvxpyLayer(problem, problem.parameters(), [x], **options)

    x, goal = cp.Variable(2), np.array([3, 0.5])
    close(layer(goal)()[0], [1, 0.5])
    options = {"canon_backend": "DIFFENGINE", "solver_args": {"eps_infeas": 0.1}}
    close(layer(cp.Parameter(2), **options)(goal)[0], [1, 0.5])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("steps, fall", [(6, 1), long(300, 100)])
def test_training_through_limits_that_come_and_go(steps, fall):
    """CVXPY's own variables for an idle norm are not unique, but w is."""
    rng, w, gains = np.random.default_rng(0), cp.Variable(6), cp.Parameter(6)
    L = np.eye(6) + rng.normal(size=(6, 6)) / 5
    limits = [cp.sum(w) == 1, cp.norm(L @ w) <= 0.8, cp.log_sum_exp(3 * w) <= 2.6]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w) / 2 - gains @ w), limits)
    layer, features = CvxpyLayer(problem, [gains], [w]), rng.normal(size=(8, 3))
    goals = np.array([layer(own)[0] for own in features @ rng.normal(size=(3, 6)) / 4])

    def loss(weights):
        (found,) = layer(features @ weights)
        return jnp.sum((found - goals) ** 2), jnp.linalg.norm(found @ L.T, axis=1) > 0.8 - 1e-6

    def train(weights):
        def step(weights, _):
            (value, binding), slopes = jax.value_and_grad(loss, has_aux=True)(weights)
            return weights - 0.02 * slopes, (value, binding)

        return jax.lax.scan(step, weights, length=steps)[1]

    values, binding = staged(train)(rng.normal(size=(3, 6)) / 5)
    assert np.any(binding[1:] != binding[:-1]) and 0 < np.mean(binding) < 1
    assert values[-1] < values[0] / fall


def test_a_layer_can_be_pickled_after_a_call():
    x, goal = cp.Variable(2), cp.Parameter(2)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - goal)), [x <= 1]), [goal], [x])
    jax.eval_shape(layer, np.ones(2))
    close(pickle.loads(pickle.dumps(layer))([3.0, 0.5])[0], [1, 0.5])
