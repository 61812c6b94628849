import numpy as np
import pytest

import mgadmm_jax as mg

from ..support import close, solved

pytestmark = pytest.mark.usefixtures("general_method")

RNG = np.random.default_rng(0)
F, A, b, c = (RNG.normal(size=shape) for shape in [(9, 6), (3, 6), 9, 3])
PROBLEM = mg.Problem(f=mg.smooth.LeastSquares(F, b), A=A, c=c)
KKT = np.block([[F.T @ F, A.T], [A, np.zeros((3, 3))]])
SOLUTION = np.linalg.solve(KKT, np.concatenate([F.T @ b, c]))


@pytest.mark.parametrize(
    "method",
    [
        mg.MGADMM.plain(x_step="exact"),
        mg.MGADMM.plain(x_step="linearized"),
        mg.MGADMM.plain(x_step="cg"),
        mg.MGADMM.plain(x_step=-0.4 * F.T @ F),
        mg.SPADMM(polish=False),
    ],
    ids=["exact", "linearized", "cg", "indefinite S", "baseline"],
)
def test_every_step_finds_the_closed_form(method):
    point = solved(PROBLEM, method=method, tol=1e-9).solution
    close(np.concatenate([point.x, point.z]), SOLUTION, 1e-7)


def test_an_s_that_theorem_4_1_excludes_is_refused():
    with pytest.raises(ValueError, match="not admissible"):
        mg.solve(PROBLEM, method=mg.MGADMM.plain(x_step=-0.9 * F.T @ F))


def test_an_exact_step_beside_a_prox_term_is_refused():
    problem = mg.Problem(f=PROBLEM.f, p=mg.prox.L1(), A=A, c=c)
    with pytest.raises(ValueError, match='x_step="exact" needs'):
        mg.solve(problem, method=mg.MGADMM(x_step="exact"))
