"""Problems in one line: sums, compositions, trees and complex numbers, against Clarabel."""

import contextlib
import dataclasses
import pickle
from unittest import mock

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import mgadmm_jax as mg
from benchmarks import composite_cases
from benchmarks.peers import composite as peers
from benchmarks.suites.composite import error_of
from mgadmm_jax import Problem, operators, prox, smooth
from mgadmm_jax.base import device
from mgadmm_jax.driver.read import read_request

from ..support import close, compilations, long, member, optimum, solve_quietly, solved, staged

RNG = np.random.default_rng(0)
F, B, H = RNG.normal(size=(12, 8)), 3 * RNG.normal(size=12), RNG.normal(size=(3, 8))
FC, BC = F + 1j * RNG.normal(size=F.shape), B + 1j * RNG.normal(size=12)
FIT = smooth.LeastSquares(F, B)
X, Z = cp.Variable(8), cp.Variable(8, complex=True)
MISFIT, STEPS = cp.sum_squares(F @ X - B) / 2, cp.norm1(cp.diff(X))
FUSION = prox.L1(1.5).of(jnp.diff)


def fused(b=B, weight=1.5, K=jnp.diff, F=F):
    penalty = prox.NonNegative() + 0.5 * prox.L1() + weight * prox.L1().of(K)
    return Problem(f=smooth.LeastSquares(F, b), p=penalty)


@pytest.mark.parametrize("name", composite_cases.CASES)
def test_textbook_problems_agree_with_clarabel(name):
    data, problem = composite_cases.case(name, 0.1)
    best = peers.judged(name, data, peers.clarabel(name, data, 1e-8)()[0])[0]
    result = solved(problem)
    assert error_of(name, data, result.solution.x, best) < 1e-5
    close(result.objective, best, 1e-5)
    assert mg.verify(problem, result).ok


STATEMENTS = {
    "no closed form": (
        Problem(f=FIT, p=prox.L2Ball(1.0) + prox.Box(-0.2, 0.5) + prox.LInfNorm(2.0)),
        (MISFIT + 2 * cp.norm_inf(X), cp.norm(X) <= 1, X >= -0.2, X <= 0.5),
    ),
    "a sum of a map": (
        Problem(f=FIT, p=2 * (prox.Hinge() + prox.Box(-1, 1)).of(H, offset=[1, 0, -1])),
        (MISFIT + 2 * cp.sum(cp.pos(H @ X + [1, 0, -1])), cp.abs(H @ X + [1, 0, -1]) <= 1),
    ),
    "two maps": (
        Problem(f=FIT, p=prox.L1().of(jnp.diff, offset=1).of(H, offset=[1, 2, 4])),
        (MISFIT + cp.norm1(cp.diff(H @ X + [1, 2, 4]) + 1),),
    ),
    "equations": (Problem(f=FIT, p=FUSION, A=H, c=1), (MISFIT + 1.5 * STEPS, H @ X == 1)),
    "a slack": (
        Problem(f=FIT, p=FUSION, A=H, q=prox.NonNegative(), B=2, c=-3),
        (MISFIT + 1.5 * STEPS, H @ X <= -3),
    ),
    "a y of its own": (
        Problem(f=FIT, A=H, g=smooth.Quadratic(1.0), q=prox.L1() + FUSION, B=-2),
        (
            MISFIT
            + cp.sum_squares(H @ X / 2) / 2
            + cp.norm1(H @ X / 2)
            + 1.5 * cp.norm1(cp.diff(H @ X / 2)),
        ),
    ),
    "blocks": (
        Problem(f=smooth.PerBlock((None, smooth.Quadratic(1.0))), p=FUSION, A=(F, 1), c=B),
        (MISFIT + 1.5 * STEPS,),
    ),
    "an f with a domain": (
        Problem(
            f=lambda x: jnp.sum((x - B[:8]) ** 2 - jnp.log(x)), p=prox.Box(0.5) + FUSION, x_shape=8
        ),
        (cp.sum_squares(X - B[:8]) - cp.sum(cp.log(X)) + 1.5 * STEPS, X >= 0.5),
    ),
    "entropy on the simplex": (
        Problem(f=smooth.Linear(H[0]), p=prox.Entropy() + prox.Simplex()),
        (H[0] @ X - cp.sum(cp.entr(X)), cp.sum(X) == 1),
    ),
    "a tree": (
        Problem(
            f=lambda x: FIT(jnp.concatenate([x["u"], x["v"][0].ravel(), x["v"][1][None]])),
            p={"u": prox.L1(4.0), "v": (prox.NonNegative(), None)}
            + prox.L2Norm().of(lambda x: x["u"] - x["v"][1]),
            x0={"u": [0, 0, 0], "v": (np.ones((2, 2)), 0.0)},
        ),
        (MISFIT + 4 * cp.norm1(X[:3]) + cp.norm(X[:3] - X[7]), X[3:7] >= 0),
    ),
    "a complex lasso": (
        Problem(f=smooth.LeastSquares(FC, BC), p=prox.L1(6.0) + prox.L1().of(jnp.diff, 1j)),
        (cp.sum_squares(FC @ Z - BC) / 2 + 6 * cp.norm1(Z) + cp.norm1(cp.diff(Z) + 1j),),
    ),
    "a real x under a complex matrix": (
        Problem(f=smooth.LeastSquares(FC, BC), p=prox.NonNegative(), x0=np.zeros(8)),
        (cp.sum_squares(FC @ X - BC) / 2, X >= 0),
    ),
    "a complex function": (
        Problem(
            f=lambda z: jnp.sum(abs(FC @ z - BC) ** 2),
            p=prox.LInfBall(0.5) + prox.NonNegative().of(jnp.imag),
            x0=np.zeros(8, complex),
        ),
        (cp.sum_squares(FC @ Z - BC), cp.abs(Z) <= 0.5, cp.imag(Z) >= 0),
    ),
}


@pytest.mark.parametrize("name", STATEMENTS)
def test_each_kind_of_statement(name):
    problem, stated = STATEMENTS[name]
    result = solved(problem)
    close(result.objective, optimum(*stated), 1e-5)
    assert mg.verify(problem, result).ok
    assert mg.check_problem(problem).ok
    with compilations() as seen:
        assert solved(problem, init=result, tol=1e-5).iterations < result.iterations
    # An accelerator has no interpreter to read the warm start.
    assert not seen or not device.profile_of(()).interprets


def test_the_answer_is_in_the_users_terms():
    at = solved(dataclasses.replace(fused(), A=H, q=prox.NonNegative(), B=2, c=-0.1)).solution
    slopes, own = at.duals
    assert at.x.min() == 0
    close(H @ at.x + 2 * at.y, np.full(3, -0.1), 1e-4)
    close(F.T @ (F @ at.x - B) + np.diff(np.eye(8), axis=0).T @ slopes + own + H.T @ at.z, 0, 1e-4)
    assert abs(slopes).max() <= 1.5 + 1e-9 and at.z.min() >= 0


@contextlib.contextmanager
def without_copies():
    """As where the x-step cannot be exact, which depends on the device."""
    with mock.patch("mgadmm_jax.problem.composite.read.has_exact_step", lambda *_: False):
        yield


TWO_LEAVES = Problem(
    f={"u": FIT, "v": smooth.LeastSquares(1, H)},
    p={"u": prox.L1(4.0), "v": prox.NonNegative()} + prox.L2Norm().of(lambda x: x["u"] - x["v"]),
    x0={"u": np.zeros(8), "v": np.zeros((3, 8))},
)


@pytest.mark.parametrize(
    "problem",
    [STATEMENTS["no closed form"][0], TWO_LEAVES, STATEMENTS["a complex lasso"][0]],
    ids=["no closed form", "a tree", "complex"],
)
def test_a_result_means_the_same_whether_a_term_has_a_copy_or_not(problem):
    copied = solved(problem, tol=1e-8)
    with without_copies():
        assert read_request(problem, None, None, None, None).inputs.model.roles.uncopied
        kept = solved(problem, tol=1e-8)
        assert mg.verify(problem, copied).ok
        assert solved(problem, init=copied).iterations <= 3
    assert jax.tree.structure(kept) == jax.tree.structure(copied)
    assert mg.verify(problem, kept).ok
    assert solved(problem, init=kept).iterations <= 3


def test_so_do_a_certificate_and_a_result_stored_without_the_last_dual():
    problem = Problem(f=FIT, p=prox.Box(1.0).of(jnp.diff) + prox.Box(0, 1))
    with without_copies():
        infeasible, result = solve_quietly(problem), solved(fused())
        stored = dataclasses.replace(result.solution, duals=result.solution.duals[:1])
        assert mg.verify(fused(), dataclasses.replace(result, solution=stored)).ok
    assert "certificate proves" in mg.verify(problem, infeasible).message
    close(solved(fused(), init=stored).objective, result.objective)


@pytest.mark.usefixtures("x64")
def test_the_dual_of_a_term_without_a_copy_has_its_derivative():
    def dual(scale):
        problem = Problem(f=smooth.LeastSquares(F, scale * B), p=prox.NonNegative() + FUSION / 9)
        return mg.solve(problem, tol=1e-11).solution.duals[1]

    expected = (dual(1 + 1e-5) - dual(1 - 1e-5)) / 2e-5
    with without_copies():
        close(staged(jax.jacfwd(dual))(1.0).sum(), expected.sum(), 1e-4)
    assert abs(expected.sum()) > 0.1


def test_a_tree_comes_back_as_that_tree():
    result = solved(STATEMENTS["a tree"][0])
    assert jax.tree.map(np.shape, result.solution.x) == {"u": (3,), "v": ((2, 2), ())}
    assert "'u': (3,)" in repr(pickle.loads(pickle.dumps(result)))


@pytest.mark.parametrize("tree", [False, True])
def test_x0_is_the_start_and_init_overrides_it(tree):
    """Every point of the box is a solution."""
    wrap = (lambda a: {"w": a}) if tree else (lambda a: a)
    problem = Problem(p=wrap(prox.Box(0, 9)), x0=wrap(np.float32([1, 2])))
    (found,) = jax.tree.leaves(solved(problem).solution.x)
    assert found.tolist() == [1, 2] and found.dtype == np.float32
    (found,) = jax.tree.leaves(solved(problem, init=mg.Point(wrap([3, 4]))).solution.x)
    assert found.tolist() == [3, 4]


def test_complex_spectral_terms():
    M = FC[:4, :4]
    U, s, V = np.linalg.svd(M)
    nuclear = Problem(f=smooth.LeastSquares(1, M), p=prox.NuclearNorm(2.0))
    close(solved(nuclear).solution.x, U * np.maximum(s - 2, 0) @ V)
    values, Q = np.linalg.eigh((M + M.conj().T) / 2)
    nearest = solved(dataclasses.replace(nuclear, p=prox.PSDCone())).solution.x
    close(nearest, Q * np.maximum(values, 0) @ Q.conj().T)


@pytest.mark.usefixtures("cpu_route")
def test_a_contradiction_between_terms_is_certified():
    rising = prox.Box(1.0).of(jnp.diff) + prox.Box(0, 1)
    problem = Problem(f=FIT, p=rising)
    result = solve_quietly(problem)
    assert result.status == mg.Status.PRIMAL_INFEASIBLE and mg.verify(problem, result).ok
    endless = Problem(f=smooth.Linear(np.ones(8)), p=FUSION)
    result = solve_quietly(endless)
    assert result.status == mg.Status.DUAL_INFEASIBLE and mg.verify(endless, result).ok
    close(result.certificate.direction.x, np.full(8, -1 / 8))


def test_float32():
    result = solved(fused(B.astype(np.float32), F=F.astype(np.float32)))
    assert result.solution.x.dtype == np.float32
    close(result.solution.x, solved(fused()).solution.x, 2e-3)


def test_new_values_compile_nothing():
    solved(fused(K=lambda x: 2.0 * jnp.diff(x)))
    with compilations() as seen:
        solved(fused(-B, 0.3, lambda x: 3.0 * jnp.diff(x)))
    assert not seen


@pytest.mark.usefixtures("x64")
def test_a_batch_with_a_negative_factor_in_it():
    weights = np.array([0.5, 3.0, -1.0])
    batch = staged(jax.vmap(lambda weight: mg.solve(fused(weight=weight))))(weights)
    assert batch.status[2] == mg.Status.INVALID_INPUT
    for index in range(2):
        close(member(batch, index).solution.x, solved(fused(weight=weights[index])).solution.x)


def smoothed(n, t):
    signal = np.sin(np.arange(n) * 9 / n) + np.random.default_rng(0).normal(size=n) / 9
    return Problem(f=smooth.LeastSquares(1, signal), p=prox.L1(0.5).of(lambda x: t * jnp.diff(x)))


def denoised(t):
    image = composite_cases.picture(np.random.default_rng(0), 18)
    variation = prox.GroupNorm(axis=0, weight=0.01).of(operators.Gradient(image.shape), offset=0.3)
    return Problem(f=smooth.LeastSquares(1, image), p=t * variation)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "build",
    [
        lambda t: fused(weight=t),
        long(lambda t: smoothed(300, t)),
        long(denoised),
        long(lambda t: Problem(f=smooth.LeastSquares(FC, t * BC), p=prox.L1(6.0))),
        long(lambda t: Problem(f=FIT, p=t * prox.Entropy() + prox.Poisson(2.0).of(abs(H)))),
    ],
    ids=["dense", "sparse", "grid", "complex", "logarithms"],
)
def test_derivatives_match_differences(build):
    def loss(t):
        result = mg.solve(build(t), tol=1e-10)
        return jnp.sum(abs(result.solution.x) ** 2) + result.objective

    both = staged(jax.value_and_grad(loss))
    close(both(1.3)[1], (both(1.3 + 1e-5)[0] - both(1.3 - 1e-5)[0]) / 2e-5, 1e-3)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (
            {"p": prox.L1() + prox.L2Norm().of(jnp.abs)},
            TypeError,
            r"L2Norm \(term 2 of p\).*linear",
        ),
        ({"p": prox.L1().of(lambda x: x + 1)}, ValueError, r"L1 \(p\).*not linear.*offset"),
        ({"p": prox.L1().of(np.diff)}, TypeError, r"L1 \(p\).K cannot be traced"),
        ({"p": prox.L1() - prox.Hinge()}, ValueError, r"Hinge \(term 2 of p\) has a negative"),
        ({"p": -2 * FUSION}, ValueError, r"L1 \(p\) has a negative factor"),
        ({"p": np.ones(8) * prox.L1()}, ValueError, "factor of L1 .* a scalar is needed"),
        ({"p": prox.L1().of(H.T)}, ValueError, r"L1 \(p\).K acts on shape \(3,\).*\(8,\)"),
        ({"p": prox.L1().of(H, offset=B)}, ValueError, r"L1 \(p\).offset has shape \(12,\)"),
        ({"p": prox.L1(np.ones(8)).of(jnp.diff)}, ValueError, r"L1 \(p\).weight has shape"),
        ({"p": prox.L1() + FIT}, TypeError, "LeastSquares .* is a smooth term"),
        ({"f": FIT + prox.L1()}, TypeError, "f must be smooth"),
        ({"p": {"w": prox.L1()}}, ValueError, "needs an x0"),
        ({"f": None, "p": {"v": prox.L1()}, "x0": {"w": B}}, ValueError, "key 'v'.*only \\['w'"),
        ({"f": None, "p": {"w": prox.L1()}, "x0": B}, ValueError, "p is a dict.*one array"),
        ({"f": None, "p": prox.L1(), "x0": {"w": B}}, ValueError, "x0 has a dict"),
        ({"x0": {"w": B}}, TypeError, "f.F acts on one array"),
        ({"x0": B}, ValueError, r"f.F acts on shape \(8,\).*\(12,\)"),
        ({"x0": H[0], "x_shape": 9}, ValueError, "x_shape is 9, but x0"),
        ({"f": None, "x0": {"w": [np.nan]}}, ValueError, r"x0\['w'\] holds NaN"),
        ({"p": prox.Hinge(), "x0": FC[0]}, TypeError, "Hinge .* no meaning for complex"),
        ({"p": prox.GroupNorm(axis=1)}, ValueError, r"axis is 1.*\(8,\)"),
        ({"p": prox.Pinball(1.5)}, ValueError, r"quantile must lie in \[0, 1\]"),
        ({"p": prox.L1().of(operators.Convolution(B, 8))}, ValueError, "kernel .* does not fit"),
    ],
)
def test_errors_name_the_term_and_the_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        mg.solve(Problem(**{"f": FIT} | arguments))


def test_check_problem_names_a_wrong_summand():
    wrong = prox.Custom(lambda x: abs(x).sum(), lambda v, step: v - jnp.clip(v, -1, 1))
    verdict = mg.check_problem(Problem(f=FIT, p=prox.L1() + wrong.of(scipy.sparse.csr_array(H))))
    assert verdict.message.startswith("the prox of Custom (term 2 of p) does not minimise")


@pytest.mark.parametrize(("size", "cost", "image"), [(2e3, 1e-5, 2e4), (2e-5, 1e3, 4e4)])
def test_units_do_not_matter_without_a_smooth_term(size, cost, image):
    penalty = prox.L1(cost / image).of(F * image / size, -B * image) + prox.L2Norm(cost / size)
    problem = Problem(p=penalty + prox.NonNegative().of(H * image / size, -image))
    result = solved(problem)
    close(result.objective / cost, optimum(cp.norm1(F @ X - B) + cp.norm(X), H @ X >= 1), 1e-5)
    assert mg.verify(problem, result).ok
