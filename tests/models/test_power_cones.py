import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given

import mgadmm_jax as mg
from mgadmm_jax.cvxpy_backend import MGADMMSolver
from mgadmm_jax.models import Conic
from mgadmm_jax.prox.power import PowerCone

from ..support import MODELS, changed, close, compilations, optimum, seeds, solve_quietly, solved


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_the_projection_meets_moreaus_conditions_at_all_sizes(dtype, tol):
    rng = np.random.default_rng(0)
    orders = rng.uniform(-9, 9, (20_000, 3)) * rng.choice([0, 0.2, 1], (20_000, 1))
    v = rng.normal(size=orders.shape) * 10**orders
    v[::7, 0], v[::11, 2] = 0, 0
    a = rng.choice([0.001, 0.1, 0.3, 0.5, 0.9, 0.999], len(v)).astype(dtype)
    inner = jax.jit(jax.vmap(PowerCone.project))(PowerCone(a), v.astype(dtype))
    inner, v = (part / (abs(v).max(axis=1, keepdims=True)) for part in (np.float64(inner), v))
    outer = inner - v
    assert abs(np.sum(inner * outer, axis=1)).max() < tol
    for (x, y, z), left, right in ((inner.T, 1, 1), (outer.T, a, 1 - a)):
        assert np.all(((x + tol) / left) ** a * ((y + tol) / right) ** (1 - a) >= abs(z) - tol)


@given(seed=seeds)
def test_a_mixed_program_agrees_with_clarabel_and_scs(seed):
    scs, rng = pytest.importorskip("scs"), np.random.default_rng(seed)
    (a, d), A, q = rng.uniform(0.1, 0.9, 2), rng.normal(size=(12, 6)), 5 * rng.normal(size=6)
    b, x = np.array([-1, 1, 1, -1, 1, 1, 1, 1, 0, 1, 1, 0.0]), cp.Variable(6)
    s, cones = b - A @ x, {"ep": 1, "ed": 1, "p": [a, -d]}
    expected = optimum(
        cp.sum_squares(x) / 2 + q @ x,
        cp.ExpCone(s[0], s[1], s[2]),
        cp.ExpCone(-s[4], -s[3], np.e * s[5]),
        cp.PowCone3D(s[6], s[7], s[8], a),
        cp.PowCone3D(s[9] / d, s[10] / (1 - d), s[11], d),
    )
    result = solved(Conic(np.eye(6), q, A, b, cones), tol=1e-8)
    close(result.objective, expected)
    data = {
        "P": scipy.sparse.csc_matrix(np.eye(6)),
        "A": scipy.sparse.csc_matrix(A),
        "b": b,
        "c": q,
    }
    theirs = scs.solve(data, cones, eps_abs=1e-8, eps_rel=1e-8, verbose=False)
    close(result.solution.dual, theirs["y"], 1e-3)


@pytest.mark.parametrize("size", [1e-4, 1e5])
@pytest.mark.parametrize("exponent", [0.3, -0.3])
def test_a_power_of_a_far_number(size, exponent):
    """The least x for y = 1 and z = size."""
    model = Conic(None, [1.0], [[-1.0], [0], [0]], [0, 1, size**0.3], {"p": [exponent]})
    expected = size * (1 if exponent > 0 else 0.3 * 0.7 ** (0.7 / 0.3))
    close(solved(model, tol=1e-9, max_iter=20_000).objective, expected, 1e-3)


@pytest.mark.parametrize("power", [-7.0, 9.0])
def test_a_far_exponential_in_the_dual_cone(power):
    model = Conic(None, [1.0], [[0], [0], [-1.0]], [-1, -power, 0], {"ed": 1})
    close(solved(model, tol=1e-9, max_iter=20_000).objective, np.exp(power - 1), 1e-3)


def test_infeasibility_is_certified():
    model = Conic(None, [0.0], [[-1.0], [1], [0], [0]], [0, 1, 1, 2], {"l": 1, "p": [0.3]})
    result = solve_quietly(model)
    assert result.status == mg.Status.PRIMAL_INFEASIBLE
    assert mg.verify(model, result)


def test_new_exponents_compile_nothing():
    first = solved(MODELS["Conic with power cones"])
    with compilations() as seen:
        other = solved(changed("Conic with power cones", cones={"ed": 1, "p": [0.6]}))
    assert not seen
    assert abs(other.objective - first.objective) > 1e-3


def test_cvxpy_hands_over_exact_powers():
    x, weights = cp.Variable(3), np.array([0.2, 0.3, 0.5])
    t = cp.Variable()
    problem = cp.Problem(cp.Maximize(t), [cp.PowConeND(x, t, weights), cp.sum(x) <= 1])
    problem.solve(MGADMMSolver(), tol=1e-9)
    close(x.value, weights)


@pytest.mark.parametrize("exponents", [[1.0], [0.5, 0.0], [np.nan], ["0.5"], 2])
def test_bad_exponents(exponents):
    with pytest.raises(ValueError, match="must hold exponents"):
        mg.solve(Conic(None, [1.0], np.ones((3, 1)), np.ones(3), {"p": exponents}))
