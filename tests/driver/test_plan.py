"""What takes part in a solve, and when it is compiled."""

import dataclasses
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import generators
from mgadmm_jax.base import device
from mgadmm_jax.base.fingerprint import equations
from mgadmm_jax.driver.plan import Call, make_plan
from mgadmm_jax.driver.read import read_request

from ..support import (
    MODELS,
    SMALL_QP,
    changed,
    compilations,
    long_unless,
    solve_quietly,
    solved,
)


def planned(model, call=Call.SINGLE, method=None):
    with jax.enable_x64(True):
        inputs = read_request(model, method, None, None, None).inputs
        plan = jax.eval_shape(lambda inputs: make_plan(inputs, call), inputs)
    return {type(part).__name__ for part in (*plan.stages.stages, *plan.finishers)}


def test_the_plain_method_has_no_helper():
    assert not planned(SMALL_QP, method=mg.MGADMM.plain())


@pytest.mark.usefixtures("cpu_route")
def test_anderson_is_there_only_where_it_saves_time():
    assert "Anderson" in planned(mg.models.NearestCorrelation(generators.invalid_correlation(80)))
    assert "Anderson" not in planned(SMALL_QP, Call.BATCH)
    assert "Anderson" not in planned(mg.models.RobustPCA(np.ones((20_000, 50))))
    assert "Anderson" in planned(SMALL_QP, Call.BATCH, mg.MGADMM(accelerate="anderson"))


def test_the_search_for_a_certificate_is_compiled_when_it_is_first_needed():
    fresh = changed("QP", A=SMALL_QP.A[:19], l=SMALL_QP.l[:19], u=SMALL_QP.u[:19])
    solved(fresh, compile=True)
    with compilations() as seen:
        infeasible = solve_quietly(dataclasses.replace(fresh, l=fresh.u), compile=True)
    assert infeasible.status == mg.Status.PRIMAL_INFEASIBLE
    assert seen


@pytest.mark.parametrize("name", long_unless(MODELS, "QP"))
def test_a_warm_start_compiles_only_its_own_reading(name):
    first = solved(MODELS[name], compile=True)
    with compilations() as seen:
        for init in (first, first.solution, jax.device_get(first)):
            solved(MODELS[name], init=init, compile=True, time_limit=600)  # so, phase by phase
    assert seen in ([], ["jit(first_run)"])


@pytest.mark.usefixtures("cpu_route")
def test_an_inner_loop_has_a_static_length():
    found = equations(jax.make_jaxpr(mg.solve)(MODELS["SDP"]).jaxpr)
    runs = [eqn.params for eqn in found if eqn.primitive.name == "scan"]
    steps = [
        run for run in runs if any(e.params.get("name") == "x_update" for e in run["jaxpr"].eqns)
    ]
    assert [run["length"] for run in steps] == [device.CPU.check_every - 1]


@pytest.mark.parametrize("compile", [False, True])
def test_slicing_has_no_effect_on_the_result(monkeypatch, compile):
    model = generators.penalized_qp(60, 20, hinge=False)
    whole = solved(model, tol=1e-9, compile=compile)
    monkeypatch.setattr("mgadmm_jax.driver.clock.SLICE_SECONDS", 0.0)
    monkeypatch.setattr("mgadmm_jax.driver.plain.FIRST_SLICE", 0.0)
    sliced = solved(model, tol=1e-9, compile=compile, time_limit=500)
    assert whole.finishing_steps > 1
    jax.tree.map(np.testing.assert_array_equal, sliced, whole)


def test_only_the_profile_asks_for_the_platform():
    root = Path(mg.__file__).parent
    asking = {
        path.name
        for path in root.rglob("*.py")
        if re.search(
            r"default_backend|\.platform\b|platform_dependent|device_count", path.read_text()
        )
    }
    assert asking == {"device.py", "platforms.py"}
