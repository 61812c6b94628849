"""Small problems whose shapes many tests share, since each new shape is compiled."""

import contextlib
import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import strategies

import mgadmm_jax as mg
from mgadmm_jax.__main__ import examples
from mgadmm_jax.interpreter.programs import Runner
from mgadmm_jax.results.status import quietly

MODELS = examples()
SMALL_QP = MODELS["QP"]
seeds = strategies.integers(0, 2**31)
compiles_staged = False  # conftest.py sets it


def staged(function, jit=True):
    """The short tier interprets its traced program. The long tier calls it, under `jit` or not."""
    if compiles_staged:
        return jax.jit(function) if jit else function
    return lambda *arguments: Runner(*arguments, compile=False)(function)


def long(*values, **options):
    """One case of a grid, for the long tier."""
    return pytest.param(*values, marks=pytest.mark.long, **options)


def long_unless(cases, *short):
    """A grid of one parameter, of which the short tier takes only these."""
    assert set(short) <= set(cases)
    return [case if case in short else long(case) for case in cases]


def changed(name, **fields):
    return dataclasses.replace(MODELS[name], **fields)


def solved(model, **options):
    result = mg.solve(model, **options)
    assert result.status == mg.Status.SOLVED
    return result


def solve_quietly(model, **options):
    with quietly():
        return mg.solve(model, **options)


def member(batch, index):
    return jax.tree.map(lambda field: field[index], batch)


def close(actual, expected, tol=1e-5):
    """Equal to within `tol` times the largest expected entry, or `tol` itself if all are zero."""
    size = np.max(np.abs(expected), initial=0) or 1
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * size, equal_nan=False)


def optimum(objective, *constraints):
    import cvxpy

    problem = cvxpy.Problem(cvxpy.Minimize(objective), list(constraints))
    problem.solve("CLARABEL")
    assert problem.status == "optimal"
    return problem.value


@contextlib.contextmanager
def compilations():
    """Yields a list that gains the name of each program that is lowered for the compiler."""
    seen = []

    def listen(event, _seconds, fun_name=None, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
