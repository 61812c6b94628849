import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as helpers

import mgadmm_jax as mg
from mgadmm_jax.cvxpy_backend import MGADMMSolver

from ..support import close

GROUPS = "LPs", "QPs", "SOCPs", "SDPs", "ECPs", "PCPs", "MixedCPs", "InfeasibleProblems"
# We take no integer variables or native bounds. lp_7 is written for SDPA alone.
UNSUPPORTED = "_mi_", "bound", "lp_7"
CASES = {
    name: getattr(group, name)
    for group in (getattr(helpers, f"StandardTest{kind}") for kind in GROUPS)
    for name in vars(group)
    if name.startswith("test_") and not any(word in name for word in UNSUPPORTED)
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_cases_that_cvxpy_ships(name):
    if "pcp" in name:
        pytest.importorskip("scs")  # CVXPY finds the expected values of some with it.
    CASES[name](solver=MGADMMSolver())  # Each asserts its objective, values and duals.


def test_options_limits_and_warm_starts():
    rng, x, shift = (
        np.random.default_rng(0),
        cp.Variable(8, bounds=[-5, 5]),
        cp.Parameter(value=1.0),
    )
    problem = cp.Problem(
        cp.Minimize(cp.norm(rng.normal(size=(12, 8)) @ x - shift) + cp.norm1(x) / 9)
    )
    expected = problem.solve("CLARABEL")
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(MGADMMSolver(), max_iter=2)
    assert problem.status == "user_limit"
    close(problem.solve(MGADMMSolver(), tol=1e-9, warm_start=False), expected, 1e-7)
    cold = problem.solver_stats.num_iters
    problem.solve(MGADMMSolver(), warm_start=True)
    assert problem.solver_stats.num_iters <= cold / 4
    with pytest.raises(ValueError, match="no option 'alpha'"):
        problem.solve(MGADMMSolver(), alpha=1.5)


def test_the_method_and_the_option_names_of_other_solvers():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.norm(x - [3, 4, 0])), [x[:2] <= 0])
    close(problem.solve(MGADMMSolver(), eps_abs=1e-10, eps_rel=0, max_iters=9000), 5, 1e-9)
    problem.solve(MGADMMSolver(), algorithm=mg.MGADMM.plain(sigma=0.25), warm_start=False)
    assert problem.solver_stats.extra_stats.sigma == 0.25
    close(problem.value, 5)


def test_simple_bounds_hold_exactly():
    x = cp.Variable(3)
    cost = cp.sum(cp.power(x - 1, 2.5)) + np.array([1, -2.5, 3]) @ x
    close(cp.Problem(cp.Minimize(cost), [x >= 1]).solve(MGADMMSolver()), 0, 1e-5)
    assert np.all(x.value >= 1)


@pytest.mark.filterwarnings("ignore:.*DPP")
def test_a_second_solve_whose_cone_program_has_another_size():
    x, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.quad_form(x, P) <= 1, x <= 5])
    close(problem.solve(MGADMMSolver()), 2**0.5)
    P.value = np.diag([1.0, 0])
    close(problem.solve(MGADMMSolver()), 6)
