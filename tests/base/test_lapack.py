"""Batches of factorisations: their values, and that a CPU gets none that jaxlib would split."""

import math
import re

import jax
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import generators
from mgadmm_jax.base import lapack
from mgadmm_jax.prox.eigen import eigh

from ..support import close, compilations

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)


def definite(*shape):
    root = RNG.normal(size=(*shape, 2 * shape[-1]))
    return root @ root.mT


def batched_calls(function, *arguments):
    """The routine, the number of matrices and their order, for each call with several."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cpu",)).as_text()
    calls = re.findall(r"custom_call @lapack_.([a-z]+)_ffi.* : \(tensor<([\dx]+)xf", text)
    assert calls
    shapes = [(name, list(map(int, shape.split("x")))) for name, shape in calls]
    return [(name, math.prod(shape[:-2]), shape[-1]) for name, shape in shapes if len(shape) > 2]


@pytest.mark.parametrize("order", [3, 150])
@pytest.mark.parametrize("axes", [(0, 0), (None, 0), (0, None)])
def test_nested_batches_solve_their_systems(axes, order):
    matrices, rights = definite(3, 4, order), RNG.normal(size=(3, 4, order))
    given = [a[0] if axis is None else a for a, axis in zip((matrices, rights), axes, strict=True)]

    def solve(matrix, right):
        return lapack.cholesky_solve(lapack.cholesky(matrix), right)

    nested = jax.vmap(jax.vmap(solve), axes)
    close(jax.jit(nested)(*given), np.linalg.solve(given[0], given[1][..., None])[..., 0], 1e-10)
    factorised_together = any(name == "potrf" for name, *_ in batched_calls(nested, *given))
    assert factorised_together == (order == 3)


@pytest.mark.long
def test_the_gradient_of_a_batch_of_qps_has_only_small_batched_calls():
    """Two large ones at once, as from two layers, deadlock a machine with two threads."""
    qp = generators.layer_batch(32)

    def loss(P, q, A, u):
        return mg.solve(mg.models.QP(P, q, A, None, u)).solution.x.sum()

    for name, count, order in batched_calls(jax.vmap(jax.grad(loss)), qp.P, qp.q, qp.A, qp.u):
        assert name == "trsm" and count * order**2 < lapack.LEAST_SPLIT


def test_large_blocks_of_one_order_are_decomposed_in_turn():
    blocks = tuple(np.eye(order) for order in (3, 30, 3, 30))
    model = mg.models.SDP(blocks, tuple(C[None] for C in blocks), np.ones(1))
    assert {order for *_, order in batched_calls(mg.solve, model)} == {3}


@pytest.mark.long
def test_a_batch_of_log_determinants_is_factorised_in_turn():
    def precision(alpha):
        return mg.solve(mg.models.InverseCovariance(np.eye(50), alpha)).solution.precision.sum()

    calls = batched_calls(jax.vmap(jax.grad(precision)), np.full(7, 0.1))
    assert all(order < 50 for *_, order in calls)


def test_a_vmap_outside_jit_compiles_once():
    matrices = definite(32, 40)
    jax.vmap(lapack.cholesky)(matrices)
    with compilations() as seen:
        close(jax.vmap(lapack.cholesky)(matrices), np.linalg.cholesky(matrices), 1e-10)
    assert not seen


def test_the_derivative_of_an_eigendecomposition_matches_jaxs():
    stack, change = definite(2, 4), definite(2, 4)
    ours, theirs = (jax.jvp(own, (stack,), (change,)) for own in (eigh, jax.numpy.linalg.eigh))
    close(ours[1][0], theirs[1][0], 1e-10)
    close(ours[1][1] * ours[0][1], theirs[1][1] * theirs[0][1], 1e-10)


def test_a_batch_of_nuclear_norms_is_decomposed_in_turn():
    both = jax.vmap(jax.value_and_grad(mg.prox.NuclearNorm()))
    assert not batched_calls(both, np.ones((32, 60, 40)))
