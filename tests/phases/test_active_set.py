import cvxpy as cp
import numpy as np
import pytest

import mgadmm_jax as mg

from ..support import close, optimum, solved


@pytest.mark.parametrize("seed", range(3))
def test_a_guess_that_runs_far_off_is_not_taken(seed):
    """Early in an LP too few rows are held to fix x."""
    rng, x = np.random.default_rng(seed), cp.Variable(200)
    A, c = rng.normal(size=(600, 200)), rng.normal(size=600)
    result = solved(mg.Problem(p=mg.prox.L1(), A=A, q=mg.prox.L1(), B=-1.0, c=c), max_iter=2000)
    close(result.objective, optimum(cp.norm1(x) + cp.norm1(A @ x - c)))
    assert 0.01 < result.sigma < 100
