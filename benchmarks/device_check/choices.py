"""The choices that were made for a GPU without one, each with and without."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse

from mgadmm_jax.admm.stages.float32 import Float32
from mgadmm_jax.driver.plan import Plan, make_plan
from mgadmm_jax.driver.read import read_request
from mgadmm_jax.operators import Sparse
from mgadmm_jax.operators.chunked import in_chunks

from . import cases
from .constants import PASSES, in_a_loop
from .runner import Row, Run, accelerators_route, outcome_of


class Choice(NamedTuple):
    """A stage of the iteration, a problem that gets it, and the function that chooses it."""

    is_in: Callable[[Plan], bool]
    case: Callable[..., cases.Case]
    sizes: tuple[tuple[int, ...], tuple[int, ...]]  # full and quick
    chooser: str


STAGES = {
    "period": Choice(
        lambda plan: plan.acceleration_period > 1,
        cases.penalized_qp,
        ((1000, 2000), (20, 40)),
        "Anderson.needs_a_period",
    ),
    "float32": Choice(
        lambda plan: any(isinstance(own, Float32) for own in plan.stages.stages),
        cases.penalized_qp,
        ((4000, 6000), (20, 40)),
        "Float32.of",
    ),
}


def stage(name: str, wanted: bool, run: Run) -> Row:
    choice = STAGES[name]
    case = choice.case(*choice.sizes[run.quick])
    model = case.on_device()
    with contextlib.ExitStack() as stack:
        stack.enter_context(accelerators_route(**({"float32_from": 0} if run.quick else {})))
        if not wanted:
            target = f"mgadmm_jax.driver.plan.{choice.chooser}"
            stack.enter_context(mock.patch(target, lambda *_: False))
        plan = jax.eval_shape(make_plan, read_request(model, None, None, None, None).inputs)
        if wanted != choice.is_in(plan):
            raise RuntimeError(f"{name} is {'not ' * wanted}in the plan")
        return cases.first_and_repeated(case, model, run)


def triton(wanted: bool, run: Run) -> Row:
    """XLA's own matrix products against cuBLAS's, in the float32 steps of a graphical lasso."""
    os.environ["XLA_FLAGS"] = " ".join(
        [os.environ.get("XLA_FLAGS", ""), f"--xla_gpu_enable_triton_gemm={str(wanted).lower()}"]
    )
    case = cases.graphical_lasso(130 if run.quick else 1500)
    with accelerators_route():
        return cases.first_and_repeated(case, case.on_device(), run)


def _by_segment_sum(A: Sparse, x: Any, y: Any) -> tuple[Any, Any]:
    return A.apply(x), A.adjoint(y)


def _by_csr_matvec(A: Any, transposed: Any, x: Any, y: Any) -> tuple[Any, Any]:
    return jax_sparse.csr_matvec(A, x), jax_sparse.csr_matvec(transposed, y)


def sparse_products(heavy: bool, ours: bool, run: Run) -> Row:
    """A x and A'y. If `heavy`, a hundred rows share the entries, and a scatter-add contends."""
    rng, n = np.random.default_rng(0), 200 if run.quick else 200_000
    m, count = 100 if heavy else n, 10 * n
    places = rng.integers([[m], [n]], size=(2, count), dtype=np.int32)
    A = scipy.sparse.csr_array((rng.normal(size=count), tuple(places)), (m, n))
    x, y, listed = rng.normal(size=n), rng.normal(size=m), A.tocoo()
    function: Callable[..., Any] = _by_segment_sum if ours else _by_csr_matvec
    matrices: list[Any] = [in_chunks(Sparse(listed.row, listed.col, listed.data, (m, n)))]
    if not ours:
        both = A, A.T.tocsr()
        matrices = [jax_sparse.CSR((M.data, M.indices, M.indptr), shape=M.shape) for M in both]
    found = jax.jit(function)(*matrices, x, y)
    pairs = zip(found, (A @ x, y @ A), strict=True)
    error = max(float(np.linalg.norm(a - b) / np.linalg.norm(b)) for a, b in pairs)
    measure = in_a_loop(lambda xy, own: function(*own, *xy)[::-1], (x, y), matrices, count=PASSES)
    run.wait_until_alone()
    return {"outcome": outcome_of(True, error < 1e-12), "error": error, "seconds": measure()}
