"""Which exact x-step a general problem gets, and that it is exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import mgadmm_jax as mg
from mgadmm_jax import Problem, operators, prox, smooth
from mgadmm_jax.admm.setup import make_setup, step_kinds
from mgadmm_jax.base import device
from mgadmm_jax.driver.read import read_request
from mgadmm_jax.linsys.grid import GridSolver
from mgadmm_jax.linsys.sparse import SparseSolver
from mgadmm_jax.operators.probing import probed_matrix
from mgadmm_jax.problem.structure import has_sparse_step

from ..support import close, long, long_unless, solved, staged

pytestmark = pytest.mark.usefixtures("x64", "general_method")
RNG = np.random.default_rng(0)
N, SHAPE = 306, (17, 18)
SIGNAL, IMAGE, KERNEL = RNG.normal(size=N), RNG.normal(size=SHAPE), RNG.random((3, 2))
D = scipy.sparse.diags([-1.0, 1.0], [0, 1], (N - 1, N), "csr")
FIT, GRADIENT = smooth.LeastSquares(1, SIGNAL), operators.Gradient(SHAPE)
BLUR, VOLUME = operators.Convolution(KERNEL, SHAPE), RNG.normal(size=(5, 8, 7))


def variation(x):
    return prox.GroupNorm(axis=0).of(operators.Gradient(x.shape))


ROUTES = {
    "a sparse A": (Problem(f=FIT, A=D, q=prox.L1(), B=-1), SparseSolver),
    "a dense array of differences": (Problem(f=FIT, p=prox.L1().of(D.toarray())), SparseSolver),
    "a function": (Problem(f=FIT, p=prox.Box(0, 1) + prox.L1().of(jnp.diff)), SparseSolver),
    "a gradient on a line": (
        Problem(f=FIT, A=operators.Gradient(N), q=prox.L1(), B=1),
        SparseSolver,
    ),
    "a sparse F": (
        Problem(f=3 * smooth.LeastSquares(D, 1) + FIT, p=prox.L1().of(jnp.diff), A=D[:2], c=1),
        SparseSolver,
    ),
    "an image": (Problem(f=smooth.LeastSquares(2, IMAGE), p=variation(IMAGE)), GridSolver),
    "a volume": (
        Problem(f=smooth.LeastSquares(1, VOLUME), p=prox.NonNegative() + variation(VOLUME)),
        GridSolver,
    ),
    "an image in the general form": (
        Problem(f=smooth.LeastSquares(1, IMAGE), A=GRADIENT, q=prox.L1(), B=-1),
        GridSolver,
    ),
    "convolutions": (
        Problem(f=smooth.LeastSquares(BLUR, IMAGE), p=prox.L1().of(BLUR) + prox.L2Norm()),
        GridSolver,
    ),
}


@pytest.mark.usefixtures("cpu_route")
@pytest.mark.parametrize("name", ROUTES)
def test_the_step_inverts_the_subproblem(name):
    problem, kind = ROUTES[name]
    inputs = read_request(problem, None, None, None, None).inputs
    form = inputs.model.form()
    assert list(map(type, step_kinds(form, inputs.options)[0])) == [kind]

    @jax.jit
    def round_trip(inputs, d):
        setup, form = make_setup(inputs.model, inputs.options), inputs.model.form()
        block, scheme = form.blocks(form.x)[0], setup.scheme
        image = 3 * block.curvature(d) + 2 * block.coupling(d, scheme.weights)
        return scheme.x_metrics[0].solve(block, image, jnp.asarray(3.0), jnp.asarray(2.0))

    d = RNG.normal(size=form.x.shapes[0])
    close(round_trip(inputs, d), d, 1e-3 if kind is SparseSolver else 1e-9)


@pytest.mark.usefixtures("cpu_route")
@pytest.mark.parametrize("name", ["an image", "a volume", "convolutions", "a function"])
def test_float32_stays_float32_while_x64_is_on(name):
    problem = ROUTES[name][0]
    single = jax.tree.map(lambda a: np.float32(a) if isinstance(a, np.ndarray) else a, problem)
    result = solved(single)
    assert result.solution.x.dtype == np.float32
    close(result.objective, solved(problem).objective, 1e-3)


@pytest.mark.parametrize(
    "f",
    [lambda x: jnp.sum((x - SIGNAL) ** 2) / 2, smooth.Huber(1, SIGNAL, 9.0)],
    ids=["function", "huber"],
)
def test_a_separable_f_gets_the_sparse_finisher(f):
    trend = prox.L1(300.0).of(lambda x: jnp.diff(x, 2))
    result = solved(Problem(f=f, p=trend, x_shape=N))
    assert result.finishing_steps > 0 and result.iterations < 300
    close(result.solution.x, solved(Problem(f=FIT, p=trend)).solution.x, 1e-4)


def test_an_accelerator_keeps_the_host_out_of_the_x_step():
    problem = ROUTES["a function"][0]
    with device.assuming(device.ACCELERATOR):
        side = read_request(problem, None, None, None, None).inputs.model.x
        assert side.sparse_work and not has_sparse_step(side, device.ACCELERATOR)
        found = solved(problem)
    close(found.objective, solved(problem).objective)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.diff(x, 4, axis=0),
        lambda x: 4 * x - sum(jnp.roll(x, by, axis) for by in (1, -1) for axis in (0, 1)),
        lambda x: IMAGE**9 * x[::-1],
    ],
)
def test_probing_recovers_a_matrix(function):
    found = probed_matrix(function, SHAPE).to_scipy().toarray()
    np.testing.assert_allclose(found, jax.jacfwd(function)(IMAGE).reshape(-1, N), rtol=1e-12)


def test_probing_gives_up_on_long_rows():
    assert probed_matrix(jnp.cumsum, (N,)) is None
    result = solved(Problem(f=FIT, p=prox.LInfBall(9.0).of(jnp.cumsum)))
    assert mg.verify(Problem(f=FIT, p=prox.LInfBall(9.0).of(jnp.cumsum)), result).ok
    assert abs(np.cumsum(result.solution.x)).max() < 9.001


def test_the_grid_operators_against_numpy():
    rolled = sum(KERNEL[by] * np.roll(IMAGE, by, (0, 1)) for by in np.ndindex(KERNEL.shape))
    close(BLUR.apply(IMAGE), rolled, 1e-12)
    slopes = [np.diff(IMAGE, axis=k, append=np.take(IMAGE, [-1], k)) for k in (0, 1)]
    close(GRADIENT.apply(IMAGE), slopes, 1e-12)
    for K in (BLUR, GRADIENT):
        y = RNG.normal(size=K.image(SHAPE))
        close(np.vdot(K.adjoint(y), IMAGE), np.vdot(y, K.apply(IMAGE)), 1e-12)


def test_second_differences_in_float32():
    """Their rounding is a large share of the differences themselves."""
    signal = 3 * abs(np.sin(np.arange(200) / 30)) + SIGNAL[:200] / 3
    trend = prox.L1(100.0).of(lambda x: jnp.diff(x, 2))
    single, double = (
        solved(Problem(f=smooth.LeastSquares(1, signal.astype(dtype)), p=trend), max_iter=5000)
        for dtype in (np.float32, np.float64)
    )
    close(single.solution.x, double.solution.x, 1e-3)


@pytest.mark.usefixtures("cpu_route")
@pytest.mark.parametrize(
    ("penalty", "shape"),
    [(prox.L1(9.0).of(jnp.diff), (650,)), long(variation(np.ones((26, 25))), (26, 25))],
)
def test_a_dense_f_is_bounded_by_a_diagonal(penalty, shape):
    F = np.random.default_rng(0).normal(size=(200, 650))
    fit = smooth.LeastSquares(operators.Function(lambda x: F @ x.ravel(), shape), F[:, :99].sum(1))
    problem = Problem(f=fit, p=penalty)
    assert read_request(problem, None, None, None, None).inputs.model.x.bounds_curvature
    exact = solved(problem, method=mg.MGADMM(x_step="exact"))
    close(solved(problem).objective, exact.objective)


@pytest.mark.parametrize("name", long_unless(["a function", "an image"], "a function"))
def test_a_statement_passes_into_jit_and_lowers_for_cuda(name):
    problem = ROUTES[name][0]
    close(staged(mg.solve)(problem).objective, solved(problem).objective)
    exported = jax.export.export(jax.jit(lambda: mg.solve(problem).objective), platforms=["cuda"])
    assert "callback" not in exported().mlir_module()
