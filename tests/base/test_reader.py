import copy
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import mgadmm_jax as mg

from ..support import MODELS, SMALL_QP, changed, close, compilations, long, solved

WHOLE = changed("QP", A=np.round(3 * abs(SMALL_QP.A)))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def untidy(array):
    """Unsorted, with every entry in two halves and the zeros stored."""
    rows, columns = (np.tile(index.ravel()[::-1], 2) for index in np.indices(array.shape))
    return scipy.sparse.coo_matrix((array[rows, columns] / 2, (rows, columns)))


FORMATS = {
    "list": lambda a: a.tolist(),
    "int": lambda a: a.astype(int),
    "uint8": lambda a: a.astype(np.uint8),
    "float32": lambda a: a.astype(np.float32),
    "frame": pd.DataFrame,
    "matrix": lambda a: scipy.sparse.csr_matrix(a).todense(),
    "fortran": np.asfortranarray,
    "read-only": read_only,
    "jax": jnp.asarray,
    "bcoo": BCOO.fromdense,
    "untidy": untidy,
    **{
        kind: getattr(scipy.sparse, f"{kind}_array")
        for kind in ("csr", "csc", "lil", "dok", "bsr", "dia")
    },
}


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("kind", FORMATS)
def test_a_matrix_as_people_hold_it(kind):
    A = FORMATS[kind](WHOLE.A)
    before = copy.deepcopy(A)
    model = dataclasses.replace(WHOLE, A=A, q=WHOLE.q[:, None], u=pd.Series(WHOLE.u))
    close(solved(model).solution.x, solved(WHOLE).solution.x, 1e-12)
    stored = (vars(M).get("data", M) if kind == "untidy" else M for M in (A, before))
    np.testing.assert_array_equal(*(M.todense() if hasattr(M, "todense") else M for M in stored))


def floating_fields(model):
    return [name for name, value in vars(model).items() if isinstance(value, np.ndarray | float)]


@pytest.mark.parametrize(
    ("name", "field"),
    [(name, field) for name, model in MODELS.items() for field in floating_fields(model)],
)
def test_bad_numbers_are_refused_by_name_before_compiling(name, field):
    clean = np.array(getattr(MODELS[name], field))
    spoiled = np.where(np.arange(clean.size).reshape(clean.shape) == 0, np.nan, clean)
    with compilations() as seen:
        with pytest.raises(ValueError, match=rf"\b{field}\b.*NaN"):
            mg.solve(changed(name, **{field: spoiled}))
        with pytest.raises(TypeError, match=rf"\b{field} is complex"):
            mg.solve(changed(name, **{field: clean + 1j}))
        with pytest.raises(ValueError, match=rf"\b{field}\b"):
            mg.solve(changed(name, **{field: np.ones((2, 3, 4, 5))}))
    assert not seen


def single(model):
    return jax.tree.map(lambda a: a.astype(np.float32) if isinstance(a, np.ndarray) else a, model)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "Problem"])
def test_every_model_reaches_its_tolerance_in_float32(name):
    with jax.enable_x64(True):
        result = solved(single(MODELS[name]))
    assert {leaf.dtype for leaf in jax.tree.leaves(result.solution)} == {np.dtype(np.float32)}
    assert max(result.primal_residual, result.dual_residual) <= 1e-4
    close(result.objective, solved(MODELS[name]).objective, 1e-3)


def test_float64_with_x64_off_comes_back_as_numpy_and_changes_no_setting():
    x = solved(SMALL_QP).solution.x
    assert isinstance(x, np.ndarray)
    assert x.dtype == np.float64
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("way", ["plain", long("batch")])
def test_an_array_that_a_function_in_float32_has_captured_is_still_float64(way):
    A = SMALL_QP.A.copy()
    captor = jax.jit(lambda t: t * A)
    assert captor(1.0).dtype == np.float32
    if way == "plain":
        result = solved(changed("QP", A=A), tol=1e-11, compile=True)
    else:
        result = mg.solve_batch(lambda q: changed("QP", A=A, q=q), SMALL_QP.q[None], tol=1e-11)
    close(result.objective, solved(SMALL_QP, tol=1e-11).objective, 1e-10)


@pytest.mark.usefixtures("x64")
def test_a_tolerance_beyond_float32_ends_early_and_says_why():
    with pytest.warns(mg.ConvergenceWarning, match="precision of float32"):
        assert mg.solve(single(SMALL_QP), tol=1e-12).iterations < 3000


def test_a_huge_sparse_matrix_is_not_made_dense():
    with pytest.raises(ValueError, match=r"S must be dense.* 80\.0 GB"):
        mg.solve(mg.models.InverseCovariance(scipy.sparse.eye_array(100_000), 0.1))


def test_a_column_that_float32_would_lose_is_refused_under_a_transformation():
    F = np.c_[np.ones(50), 1.8e9 + 20 * np.arange(50)]
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"Column 1 .* jax_enable_x64"):
        jax.jit(lambda b: mg.solve(mg.Problem(f=mg.smooth.LeastSquares(F, b))))(np.ones(50))
