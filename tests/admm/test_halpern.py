"""The route by products alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import mgadmm_jax as mg
from benchmarks import checker, generators, referee
from benchmarks.suites import reliability
from mgadmm_jax.admm.stages.halpern import Halpern
from mgadmm_jax.base.fingerprint import equations
from mgadmm_jax.driver.plan import make_plan
from mgadmm_jax.driver.read import read_request

from ..support import MODELS, close, long_unless, solved

PRODUCTS = mg.MGADMM(factorise=False)


def covering(m, n, seed=0):
    """A sparse LP whose factor fills in."""
    rng = np.random.default_rng(seed)
    A = scipy.sparse.random_array((m, n), density=6 / m, rng=rng) + scipy.sparse.eye_array(m, n)
    return mg.models.QP(None, rng.uniform(1, 2, n), A.tocsr(), 1.0, None, 0.0, 5.0)


def stages_of(model, method=None):
    with jax.enable_x64(True):
        inputs = read_request(model, method, None, None, None).inputs
        return [type(stage) for stage in jax.eval_shape(make_plan, inputs).stages.stages]


@pytest.mark.parametrize("units", [1.0, 1e6])
def test_a_linear_program_in_any_units_needs_no_newton_step(units):
    lp = covering(60, 150)
    best = scipy.optimize.linprog(lp.q, -lp.A, -np.ones(60), bounds=(0, 5)).fun
    rows = scipy.sparse.diags_array(units ** np.linspace(-0.5, 0.5, 60))
    model = mg.models.QP(None, units * lp.q, rows @ lp.A, rows.diagonal(), None, 0.0, 5.0)
    result = solved(model, method=PRODUCTS)
    close(result.objective, units * best)
    assert result.iterations < 4000 and result.finishing_steps == 0


def test_the_default_goes_by_products_only_where_the_factor_is_dear():
    dear = covering(6000, 9000)
    assert Halpern in stages_of(dear)
    assert Halpern not in stages_of(dear, mg.MGADMM(factorise=True))
    assert Halpern not in stages_of(covering(300, 1500))


def test_no_factor_and_no_callback_is_traced():
    model = covering(400, 1500)
    found = equations(jax.make_jaxpr(lambda: mg.solve(model, method=PRODUCTS))())
    names = {eqn.primitive.name for eqn in found}
    assert "while" in names and not names & {"cholesky", "buffer_callback", "pure_callback"}


@pytest.mark.parametrize("name", long_unless(list(MODELS), "QP", "Conic", "Conic with power cones"))
def test_every_model_has_the_same_optimum(name):
    close(solved(MODELS[name], method=PRODUCTS).objective, solved(MODELS[name]).objective, 1e-4)


def test_an_operator_beside_a_smooth_callable():
    """Isotonic regression of exponential means has the same solution as least squares."""
    counts = np.random.default_rng(0).gamma(3, size=40) + np.arange(40) / 8
    problem = mg.Problem(
        f=lambda x: jnp.sum(jnp.exp(x) - counts * x),
        A=mg.operators.Function(jnp.diff, 40),
        q=mg.prox.NonNegative(),
        B=-1,
    )
    assert Halpern in stages_of(problem, PRODUCTS)
    x = solved(problem, method=PRODUCTS, tol=1e-8).solution.x
    close(np.exp(x), scipy.optimize.isotonic_regression(counts).x)


def test_insisting_on_a_factor_that_cannot_be_made():
    A = mg.operators.Function(jnp.cumsum, 9000)
    with pytest.raises(ValueError, match="factorise=True needs dense matrices of order 9000"):
        mg.solve(mg.models.QP(1.0, np.ones(9000), A, 0.0), method=mg.MGADMM(factorise=True))


@pytest.mark.parametrize("options", [{"factorise": "no"}, {"factorise": False, "x_step": "exact"}])
def test_bad_options(options):
    with pytest.raises(ValueError, match="factor"):
        mg.solve(MODELS["QP"], method=mg.MGADMM(**options))


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        ("unlike_sizes", 10),
        ("parallel_rows", 3),
        ("huge_costs, slack", 11),
        ("squares", 15),
        ("gamma", 14),
    ],
)
def test_small_residuals_do_not_pass_for_a_solution(family, seed, monkeypatch):
    """With a factor, Newton's method ends these runs long before they could mislead."""
    monkeypatch.setattr("mgadmm_jax.driver.read.MGADMM", lambda: PRODUCTS)
    monkeypatch.setattr("mgadmm_jax.driver.read.DEFAULT_MAX_ITER", 3000)
    if family in reliability.HARD_FAMILIES:
        instance = reliability.of_model(family, seed)
    else:
        instance = reliability.of_raw_data(family, np.float64, seed)
    assert referee.outcome_of(instance, referee.solve_plainly(instance.model)) not in referee.FALSE


@pytest.mark.usefixtures("x64")
def test_it_keeps_the_usual_scaling_beside_a_psd_cone():
    sdp = generators.weighted_quadratic_sdp(10)
    result = solved(sdp, method=mg.MGADMM(accelerate="halpern", polish=False), max_iter=300)
    assert checker.sdp_violation(sdp, result.solution.X) < 1e-5
    close(result.objective, solved(sdp).objective, 1e-4)
