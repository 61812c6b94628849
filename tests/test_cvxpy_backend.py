import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as helpers

from mgadmm_jax.cvxpy_backend import MGADMMSolver

from .support import close

GROUPS = "LPs", "QPs", "SOCPs", "SDPs", "ECPs", "MixedCPs", "InfeasibleProblems"
# We take no integer variables, power cones or native bounds. lp_7 is written for SDPA alone.
UNSUPPORTED = "_mi_", "pcp", "power", "bound", "lp_7"
CASES = {
    name: getattr(group, name)
    for group in (getattr(helpers, f"StandardTest{kind}") for kind in GROUPS)
    for name in vars(group)
    if name.startswith("test_") and not any(word in name for word in UNSUPPORTED)
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_cases_that_cvxpy_ships(name):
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
    assert problem.solver_stats.num_iters < cold
    with pytest.raises(ValueError, match="no option 'eps'"):
        problem.solve(MGADMMSolver(), eps=1e-3)
