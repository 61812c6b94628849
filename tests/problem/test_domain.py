"""Functions that are not finite everywhere, huge offsets, and complex data beside a real x."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import mgadmm_jax as mg
from mgadmm_jax import prox, smooth

from ..support import close, optimum, solved

RNG = np.random.default_rng(0)
F, COST = RNG.normal(size=(30, 4)), 3 * RNG.normal(size=12)


def test_a_barrier_of_a_small_polytope_far_away():
    b, w = F @ [20, -30, 10, 5] + np.linspace(0.1, 1, 30), cp.Variable(4)
    result = solved(mg.Problem(f=lambda x: -jnp.log(b - F @ x).sum(), x_shape=4))
    close(result.objective, optimum(-cp.sum(cp.log(b - F @ w))))


def test_probabilities_that_are_linear_in_a_tree():
    shares, w = 0.2 + 0.3 * (np.arange(30) % 3), cp.Variable(5)

    def loss(x):
        chance = 40 * F @ x["w"] + x["b"]
        return -jnp.sum(shares * jnp.log(chance) + (1 - shares) * jnp.log1p(-chance))

    chance = F @ w[:4] + w[4]
    least = optimum(-shares @ cp.log(chance) - (1 - shares) @ cp.log(1 - chance))
    close(solved(mg.Problem(f=loss, x0={"w": np.ones(4), "b": 0.0})).objective, least)


@pytest.mark.parametrize(
    "constraint",
    [
        {"p": prox.Simplex(), "x_shape": 12},
        {"p": prox.NonNegative(), "A": np.ones((1, 12)), "c": 1},
    ],
    ids=["simplex", "equation"],
)
def test_entropy_as_a_callable(constraint):
    result = solved(mg.Problem(f=lambda x: x @ jnp.log(x) + COST @ x, **constraint))
    close(result.solution.x, scipy.special.softmax(-COST))


def test_an_empty_domain_is_not_finite():
    with pytest.warns(mg.ConvergenceWarning, match="NON_FINITE"):
        mg.solve(mg.Problem(f=lambda x: -jnp.log(x).sum() - jnp.log(-x).sum(), x_shape=2))


@pytest.mark.parametrize("fill", [1e14, -1e30])
@pytest.mark.parametrize(
    ("term", "slopes"), [(2 * prox.L1(), (2, 2)), (prox.Pinball(0.8), (0.8, 0.2))]
)
def test_a_fill_value_in_an_offset_only_pulls(term, slopes, fill):
    offset, identity = np.cos(np.arange(30.0)), np.eye(30)
    costs = np.r_[np.zeros(4), np.repeat(slopes, 30)]
    twin = scipy.optimize.linprog(
        costs,
        A_eq=np.c_[-F, identity, -identity],
        b_eq=np.r_[1e3 * np.sign(fill), offset[1:]],
        bounds=[(None, None)] * 4 + [(0, None)] * 60,
    )
    close(
        solved(mg.Problem(p=term.of(F, offset=np.r_[fill, offset[1:]]))).solution.x,
        twin.x[:4],
        1e-4,
    )


def test_complex_data_in_a_callable_warns_that_x_is_real():
    A, b = F[:8] + 1j * F[8:16], (F[:8] + 1j * F[8:16]) @ [1, 2j, 0, -1j]

    def loss(x):
        return jnp.sum(abs(A @ x - b) ** 2)

    with pytest.warns(UserWarning, match="x is taken to be real.*x0="):
        mg.solve(mg.Problem(f=loss, x_shape=4))
    with pytest.warns(UserWarning, match="x is taken to be real"):
        mg.solve(mg.Problem(f=smooth.LeastSquares(lambda x: A @ x, b), x_shape=4))
    close(solved(mg.Problem(f=loss, x0=np.zeros(4, complex))).solution.x, [1, 2j, 0, -1j])
    assert solved(mg.Problem(f=loss, x0=np.zeros(4))).objective > 1


def test_a_filter_through_the_fft_leaves_x_real_without_a_word():
    spectrum = np.fft.rfft([2.0, 1, 0, 0])
    result = solved(
        mg.Problem(
            f=lambda x: jnp.sum((jnp.fft.irfft(spectrum * jnp.fft.rfft(x)) - 3) ** 2), x_shape=4
        )
    )
    close(result.solution.x, np.ones(4))


@pytest.mark.parametrize("last", [8.0, 26.0, 80.0])
def test_entropy_as_a_callable_with_a_tail_below_rounding(last):
    costs = np.array([0.5, 0, 1, last])
    problem = mg.Problem(f=lambda x: x @ (jnp.log(x) + costs), p=prox.Simplex(), x_shape=4)
    result = solved(problem)
    close(result.solution.x, scipy.special.softmax(-costs))
    assert mg.verify(problem, result)


def test_a_rate_of_zero_for_a_count_of_zero():
    counts = np.array([2.0, 0, 7, 0])

    def f(x):
        return jnp.sum(2 * x - counts * jnp.log(x))

    close(solved(mg.Problem(f=f, p=prox.NonNegative(), x_shape=4)).solution.x, counts / 2)


def test_a_steep_logarithm_keeps_its_tiny_solution():
    slopes = np.array([1e-3, 1e8])
    problem = mg.Problem(f=lambda x: slopes @ x - jnp.log(x).sum(), p=prox.NonNegative(), x_shape=2)
    close(solved(problem).solution.x * slopes, [1, 1], 1e-3)


@pytest.mark.usefixtures("both_routes")
def test_a_row_without_weight_may_overflow():
    loss = smooth.Tweedie([[1.0], [1.0], [1e4]], [2.0, 4.0, 1.0], weights=[1.0, 1.0, 0.0])
    close(solved(mg.Problem(f=loss)).solution.x, np.log(3))
