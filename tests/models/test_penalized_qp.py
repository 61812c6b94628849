import dataclasses

import cvxpy as cp
import jax
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import checker, generators, random_models
from mgadmm_jax.base.fingerprint import equations

from ..support import MODELS, changed, close, optimum, solve_quietly, solved

MODEL = MODELS["PenalizedQP"]


@pytest.mark.parametrize("gamma", [0.0, 2.0])
@pytest.mark.parametrize("method", [None, mg.MGADMM.plain(), mg.SPADMM.plain()])
def test_agrees_with_clarabel(gamma, method):
    model, x = changed("PenalizedQP", gamma=gamma), cp.Variable(12)
    hinge = cp.sum_squares(cp.pos(model.d - model.H @ x) / np.linalg.norm(model.H, axis=1))
    objective = cp.sum_squares(model.Q.F @ x) / 2 - model.b @ x + cp.norm1(x) + gamma * hinge / 2
    result = solved(model, method=method, tol=1e-9)
    close(result.objective, optimum(objective, model.H @ x <= model.c), 1e-7)
    assert checker.penalized_qp_residual(model, result.solution.x, result.solution.z) <= 1.01e-9
    assert min(result.solution.y.min(), result.solution.z.min()) >= 0


def test_a_zero_row_of_h():
    model = changed("PenalizedQP", H=MODEL.H * (np.arange(20) > 0)[:, None])
    result = solved(model)
    close(result.objective, checker.penalized_qp_objective(model, result.solution.x))


def test_float32_products_do_not_limit_the_accuracy_and_tuning_saves_iterations():
    model = generators.penalized_qp(400, 400, hinge=True)
    result = solved(model, tol=1e-10)
    assert checker.penalized_qp_residual(model, result.solution.x, result.solution.z) <= 1.01e-10
    assert (
        solved(model, tol=1e-5).iterations
        < solved(model, method=mg.MGADMM.plain(), tol=1e-5).iterations
    )


@pytest.mark.usefixtures("x64")
def test_an_iteration_makes_one_product_with_h_and_one_with_its_adjoint():
    jaxpr = jax.make_jaxpr(lambda H: mg.solve(dataclasses.replace(MODEL, H=H)))(MODEL.H).jaxpr
    loops = [eqn.params["jaxpr"].jaxpr for eqn in equations(jaxpr) if eqn.primitive.name == "scan"]
    iteration = [
        body for body in loops if any(e.params.get("name") == "x_update" for e in body.eqns)
    ]
    products = [
        eqn
        for eqn in equations(*iteration)
        if eqn.primitive.name == "dot_general"
        and MODEL.H.shape in [v.aval.shape for v in eqn.invars]
    ]
    assert len(products) == 2


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"mu": -1}, "mu must not be negative"),
        ({"d": None}, "d is required"),
        ({"c": [1.0]}, "c has shape"),
    ],
)
def test_bad_input(fields, message):
    with pytest.raises(ValueError, match=message):
        mg.solve(changed("PenalizedQP", **fields))


@pytest.mark.parametrize("seed", [175, 402, 1330, 1371])
def test_newtons_long_steps_along_a_ray_are_not_taken_for_a_solution(seed):
    model, twin, *_ = random_models.penalized_qp(np.random.default_rng(seed), seed % 2 == 1)
    assert twin.solve("CLARABEL") == -np.inf
    assert solve_quietly(model).status == mg.Status.DUAL_INFEASIBLE
