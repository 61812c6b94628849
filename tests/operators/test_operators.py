import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given

import mgadmm_jax as mg
from mgadmm_jax import operators
from mgadmm_jax.operators import semidefinite
from mgadmm_jax.operators.chunked import in_chunks
from mgadmm_jax.operators.factorability import sparse_work

from ..support import close, compilations, seeds

pytestmark = pytest.mark.usefixtures("x64")


def sparse(M):
    rows, columns = np.nonzero(M > 0)
    halves = np.tile(M[rows, columns] / 2, 2)
    return operators.Sparse(np.tile(rows, 2), np.tile(columns, 2), halves, M.shape), M * (M > 0)


BUILDERS = {
    "Dense": lambda M: (operators.Dense(M), M),
    "Sparse": lambda M: sparse(abs(M) * np.sign(np.arange(20).reshape(4, 5) % 3)),
    "Diagonal": lambda M: (operators.Diagonal(M[0]), np.diag(M[0])),
    "Gram": lambda M: (operators.Gram(M), M.T @ M),
    "Function": lambda M: (operators.Function(lambda x: jnp.cumsum(M @ x), 5), M.cumsum(axis=0)),
}


@pytest.mark.parametrize("name", BUILDERS)
@given(seed=seeds)
def test_product_and_adjoint_match_the_matrix(name, seed):
    rng = np.random.default_rng(seed)
    operator, matrix = BUILDERS[name](rng.normal(size=(4, 5)))
    x, y = jnp.asarray(rng.normal(size=5)), jnp.asarray(rng.normal(size=len(matrix)))
    close(operator.apply(x), matrix @ x, 1e-12)
    close(operator.adjoint(y), matrix.T @ y, 1e-12)


@pytest.mark.parametrize("rank", [1, 150])
def test_the_norm_bound_is_an_upper_bound_and_tight(rank):
    rng = np.random.default_rng(rank)
    matrix = rng.normal(size=(200, rank)) @ rng.normal(size=(rank, 150))
    assert 1 <= operators.Dense(matrix).norm_bound() / np.linalg.norm(matrix, 2) <= 1.02


def test_a_band_can_be_factorised_and_a_random_graph_cannot():
    n = 50_000
    band = scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(n, n))
    graph = scipy.sparse.random_array((n, n), density=1e-4, rng=0)
    assert sparse_work(band).is_cheap
    assert sparse_work(band + graph + graph.T) is None


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("longest", [2, 40])
def test_a_matrix_in_chunks_is_the_same_matrix(longest):
    rng, (m, n) = np.random.default_rng(0), (12_000, 50)
    rows = rng.permutation(np.repeat(np.arange(m), rng.integers(0, longest + 1, m)))
    columns, values = rng.integers(0, n, len(rows)), rng.normal(size=len(rows))
    A = in_chunks(operators.Sparse(rows, columns, values, (m, n)))
    dense = scipy.sparse.coo_array((values, (rows, columns)), (m, n)).toarray()
    x, w = rng.normal(size=n), rng.random(m)
    assert A.is_whole == (longest == 2) and A.stored < 2 * len(rows)
    close(A.apply(x), dense @ x, 1e-13)
    close(A.adjoint(w), w @ dense, 1e-13)
    close(A.gram_matrix(jnp.asarray(w), jnp.zeros(n)), dense.T * w @ dense, 1e-13)


def test_the_test_of_a_large_matrix_for_convexity_compiles_once(monkeypatch):
    monkeypatch.setattr(semidefinite, "LARGEST_CHOLESKY", 2)
    mg.solve(mg.models.QP(np.eye(3), np.ones(3)))
    with compilations() as seen:
        close(mg.solve(mg.models.QP(2 * np.eye(3), np.ones(3))).solution.x, [-0.5] * 3)
    assert not seen
