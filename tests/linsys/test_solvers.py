"""Each solver against NumPy, with the curvature of each kind of term as W."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from mgadmm_jax import prox
from mgadmm_jax.base.reader import Reader
from mgadmm_jax.linsys import host
from mgadmm_jax.linsys.dense import DenseSolver
from mgadmm_jax.linsys.iterative import IterativeSolver
from mgadmm_jax.linsys.sparse import SparseSolver
from mgadmm_jax.linsys.system import Majorizer, System
from mgadmm_jax.operators.matrices import as_matrix
from mgadmm_jax.problem.form import Form, Side, side
from mgadmm_jax.prox.cones import DualCone, product_of_cones
from mgadmm_jax.prox.power import PowerCone
from mgadmm_jax.prox.wrappers import Flattened, Scaled
from mgadmm_jax.smooth import Quadratic

from ..support import close

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
A = RNG.normal(size=(12, 7)) * (RNG.random((12, 7)) < 0.5)
P = np.diag(RNG.random(7))


def read(term, shape=(12,)):
    return term.checked(Reader(), "p", shape)


CONES = (
    prox.SecondOrderCone(),
    prox.ExponentialCone(),
    PowerCone(0.3),
    DualCone(prox.ExponentialCone()),
)
TERMS = {
    "l1": read(prox.L1(2.0)),
    "2-norm": read(Scaled(prox.L2Norm(0.5), (3.0,))),
    "largest entry": read(prox.LInfNorm(5.0)),
    "groups": read(prox.GroupNorm([0, 0, 1, 1, 1, -1, 2, 2, 0, 3, 3, -1], 3.0)),
    "axis": Flattened(read(prox.GroupNorm(axis=0, weight=4.0), (3, 4)), (3, 4)),
    "sets": read(
        prox.SeparableSum((prox.L2Ball(0.3), None, prox.Simplex(), prox.L1Ball()), (3, 1, 4, 4))
    ),
    "cones": product_of_cones([(cone, (3,)) for cone in CONES]),
    "mixed cones": product_of_cones(
        [(CONES[0], (4,)), (prox.NonNegative(), (4,)), (CONES[0], (4,))]
    ),
}
SOLVERS = {
    "dense": DenseSolver(),
    "sparse": SparseSolver(refinements=2),
    "iterative": IterativeSolver(1e-12, 100),
}


@pytest.mark.parametrize("name", TERMS)
def test_each_solver_inverts_newtons_matrix(name):
    term, step = TERMS[name], jnp.asarray(0.3)
    operator, hessian = (as_matrix(scipy.sparse.coo_array(M)) for M in (A, P))
    form = Form(side((operator, (7,), Quadratic(hessian, 0.0))), Side(), jnp.zeros(12))

    def multiplier(v):
        return (v - term.kernel(v, step)) / step

    @jax.jit
    def solutions(v, right):
        weights, product = term.curvature(v, step), jax.linearize(multiplier, v)[1]
        assert weights.exact
        majorizer = Majorizer(form.blocks(form.x)[0], P.diagonal())
        system = System(majorizer, operator, weights, jnp.full(7, 0.1), product)
        return [solver.factorise(system).solve(system, right) for solver in SOLVERS.values()]

    differences = jax.jit(
        jax.vmap(lambda v, d: (multiplier(v + d) - multiplier(v - d)) / 2e-6, (None, 0))
    )
    for v, right in zip(RNG.normal(size=(5, 12)), RNG.normal(size=(5, 7)), strict=True):
        matrix = P + A.T @ differences(v, 1e-6 * np.eye(12)) @ A + np.eye(7) / 10
        for found in solutions(v, right):
            close(found, np.linalg.solve(matrix, right), 1e-6)


def on_host(matrix, right, refinements):
    listed, out = scipy.sparse.coo_array(np.ones_like(matrix)), np.zeros(len(right))
    entries = np.array(listed.coords), matrix.ravel(), np.append(right, 1)
    host.solve_on_host(len(matrix), 0, refinements, None, out, *entries)
    return out


def test_a_zero_pivot_gives_nan_or_a_pivoted_factor():
    sound, right = np.array([[2.0, 1], [1, -1]]), np.array([1.0, 2])
    for factor in (1, 2, 3):  # Later factors reuse the ordering, and qdldl reports no fault there.
        close(on_host(factor * sound, right, 0), np.linalg.solve(factor * sound, right))
    crossed = np.array([[0.0, 1], [1, 0]])
    assert np.isnan(on_host(crossed, right, 0)).all()
    close(on_host(crossed, right, 2), [2, 1])
    assert np.isnan(on_host(np.ones((2, 2)), right, 2)).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_accelerators_call_to_the_host_keeps_every_digit(dtype, monkeypatch):
    """This CPU takes the other devices' branch. The callback's thread has x64 off."""
    monkeypatch.setattr("mgadmm_jax.linsys.sparse.host_or_else", lambda _, other: other())
    operator, hessian = (as_matrix(scipy.sparse.coo_array(M.astype(dtype))) for M in (A, P))
    form = Form(side((operator, (7,), Quadratic(hessian, 0.0))), Side(), jnp.zeros(12, dtype))
    system = System.with_diagonal(Majorizer(form.blocks(form.x)[0]), 1.0)
    right = np.linspace(1, 2, 7, dtype=dtype)
    found = jax.jit(lambda b: SparseSolver(2, remote=True).factorise(system).solve(system, b))(
        right
    )
    assert found.dtype == dtype
    close(found, np.linalg.solve(P + A.T @ A, right), 100 * np.finfo(dtype).eps)
