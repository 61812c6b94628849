"""The wait for `jit` of a small solve, beside that for qpax."""

import re
import time
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import numpy as np

import mgadmm_jax as mg
from mgadmm_jax.cvxpy_backend import CvxpyLayer

from ..harness import OURS, Row, Rows, by_case
from ..processes import in_new_process

_RNG = np.random.default_rng(8)
_ROOT = _RNG.normal(size=(30, 30))
P, Q, G, H = _ROOT @ _ROOT.T / 30, _RNG.normal(size=30), _RNG.normal(size=(40, 30)), _RNG.random(40)
BATCH = Q + _RNG.normal(size=(64, 30))


def _qpax(P: Any, q: Any, G: Any, h: Any) -> Any:
    import qpax

    none = np.zeros((0, 30)), np.zeros(0)
    return qpax.solve_qp_primal(P, q, *none, G, h, solver_tol=1e-8, target_kappa=1e-8)


def _qp(P: Any, q: Any, G: Any, h: Any) -> Any:
    return mg.solve(mg.models.QP(P, q, G, None, h)).solution.x


def _fixed_qp(_: Any, q: Any, __: Any, h: Any) -> Any:
    return _qp(P, q, G, h)


def _cones(P: Any, q: Any, G: Any, h: Any) -> Any:
    inside = h + 5 * (np.arange(40) % 5 == 0)
    return mg.solve(mg.models.Conic(P, q, G, inside, {"q": [5] * 8})).solution.x


def _logistic(P: Any, q: Any, G: Any, h: Any) -> Any:
    loss = mg.smooth.Logistic(G + q / 9, np.sign(H - 0.5))
    return mg.solve(mg.Problem(f=loss, p=mg.prox.L1(h[0]))).solution.x


def _layer(*values: Any) -> Any:
    return _qp_layer(*values)(*values)[0]


def _qp_layer(*values: Any) -> CvxpyLayer:
    parameters = root, q, G, h = [cp.Parameter(np.shape(value)) for value in values]
    x = cp.Variable(30)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x), [G @ x <= h])
    return CvxpyLayer(problem, parameters, [x])


def _wait(solve: Callable[..., Any], mode: str) -> Row:
    """For tracing and compiling, with empty caches."""
    transformed: dict[str, Callable[..., Any]] = {
        "jit": solve,
        "jit(grad)": jax.grad(lambda *data: (solve(*data) ** 2).sum(), 1),
        "jit(vmap)": jax.vmap(solve, (None, 0, None, None)),
        "jit(grad(vmap))": jax.grad(
            lambda *data: (jax.vmap(solve, (None, 0, None, None))(*data) ** 2).sum(), 1
        ),
    }
    data = P, BATCH if "vmap" in mode else Q, G, H
    jax.clear_caches()
    began = time.perf_counter()
    program = jax.jit(transformed[mode]).lower(*data).compile()
    return {
        "seconds": time.perf_counter() - began,
        "kernels": len(re.findall(r" fusion\(", program.as_text() or "")),
        "verified": bool(np.isfinite(program(*data)).all()),
    }


def compile_wait(quick: bool) -> Rows:
    """Tracing and compiling QPs, a QP layer, a cone program and an l1 logistic fit of 30 x 40."""
    ours = {
        "QP": _qp,
        "fixed QP": _fixed_qp,
        "layer": _layer,
        "cones": _cones,
        "logistic": _logistic,
    }
    with jax.enable_x64(True):
        jax.jit(lambda a: a @ a + 1)(P)  # The compiler's own start is charged to no one.
        for mode in ["jit"] if quick else ["jit", "jit(grad)", "jit(vmap)", "jit(grad(vmap))"]:
            peer = None if quick else _wait(_qpax, mode)
            for name, solve in list(ours.items())[: 1 if quick else None]:
                case = {"case": f"{name}, {mode}"}
                yield case | {"solver": OURS} | _wait(solve, mode)
                if peer:
                    yield case | {"solver": "qpax"} | peer


def _first_answer(case: str) -> Row:
    """In a process of its own, and then once more."""
    jax.config.update("jax_enable_x64", True)
    jax.jit(lambda a: a @ a + 1)(P)
    if case.startswith("qpax"):
        return _wait(_qpax, case.split()[1])

    def solve(q: Any) -> Any:
        return _qp(P, q, G, H)

    def squares(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return jax.grad(lambda q: (function(q) ** 2).sum())

    layer = _qp_layer(P, Q, G, H)
    calls = {
        "vmap": lambda: jax.vmap(solve)(BATCH),
        "grad": lambda: squares(solve)(Q),
        "grad(vmap)": lambda: squares(jax.vmap(solve))(BATCH),
        "solve_batch": lambda: (
            mg.solve_batch(lambda q: mg.models.QP(P, q, G, None, H), BATCH).solution.x
        ),
        "grad(layer)": lambda: squares(lambda q: layer(P, q, G, H)[0])(BATCH),
    }
    row: Row = {}
    for measure in "seconds", "repeated":
        began = time.perf_counter()
        found = jax.block_until_ready(calls[case]())
        row[measure] = time.perf_counter() - began
    return row | {"verified": bool(np.isfinite(found).all())}


def without_jit(quick: bool) -> Rows:
    """The first answer of a transformation without `jit`, beside qpax's wait under it."""
    modes = {"vmap": "jit(vmap)", "grad": "jit(grad)", "grad(vmap)": "jit(grad(vmap))"}
    modes |= {"solve_batch": "jit(vmap)", "grad(layer)": "jit(grad(vmap))"}
    for case, mode in list(modes.items())[: 1 if quick else None]:
        yield {"case": case, "solver": OURS} | in_new_process(_first_answer, case)
        if not quick:
            yield {"case": case, "solver": "qpax"} | in_new_process(_first_answer, f"qpax {mode}")


def over_qpax(rows: list[Row]) -> dict[str, Any]:
    pairs = {case: own for case, own in by_case(rows).items() if "qpax" in own}
    return {
        f"over qpax's QP, {case}": own[OURS]["seconds"] / own["qpax"]["seconds"]
        for case, own in pairs.items()
    }
