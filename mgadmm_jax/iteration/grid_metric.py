"""Subproblems that the FFT or the DCT makes diagonal: those of convolutions and gradients."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Data, pytree, ratio, static, total
from ..operators.cosine import cosine_frequencies, divided
from ..operators.grids import Filter, Gradient
from ..operators.operator import Operator
from ..operators.stacked import Stack
from ..operators.structured import Gram
from ..problem.form import Block, Form, Grid
from ..problem.structure import factors_of
from ..smooth.parts import parts_of
from .metrics import Metric, ridge_share


@pytree
class GridMetric(Metric):
    """The eigenvalues of the majorizer and of A' W A, or bounds on them."""

    curvature: Array
    coupling: Array
    grid: Grid = static()

    @property
    def exact(self) -> bool:
        return self.grid.exact

    @classmethod
    def of(cls, block: Block, weights: Data, diagonal: Array | None) -> "GridMetric":
        """`diagonal` is the part of the majorizer that has no structure."""
        grid, zero = block.side.grid, jnp.zeros((), block.form.c.dtype)
        assert grid is not None

        def gram(operator: Operator, weights: Data) -> list[Array]:
            return [
                w * _eigenvalues(K, grid, zero) for K, w in factors_of(operator, weights + zero)
            ]

        bends = [] if diagonal is None else [jnp.max(diagonal)]
        bounded = block.side.bounds_curvature
        for part in () if bounded else parts_of(block.side.smooth, block.zeros.shape):
            if isinstance(part.operator, Gram):
                bends += gram(part.operator.F, part.weight)
            elif part.operator is not None:
                bends.append(part.weight * jnp.max(part.operator.diagonal))
        curvature, coupling = total([zero, *bends]), total([zero, *gram(block.operator, weights)])
        # A frequency that neither holds, as a constant under differences, gets a proximal term.
        floor = ridge_share(zero) * jnp.where(jnp.any(coupling), jnp.mean(coupling), 1)
        loose = curvature <= ridge_share(zero) * jnp.mean(curvature)
        coupling = jnp.where(loose, jnp.maximum(coupling, floor), coupling)
        return cls(curvature, coupling, dataclasses.replace(grid, exact=grid.exact and not bounded))

    def solve(self, block: Block, gradient: Array, stiffness: Array, sigma: Array) -> Array:
        spectrum = stiffness * self.curvature + sigma * self.coupling
        image = gradient.reshape(self.grid.shape)
        if self.grid.periodic:
            solved = jnp.fft.irfftn(jnp.fft.rfftn(image) / spectrum, self.grid.shape)
        else:
            solved = divided(image, spectrum)
        return solved.reshape(gradient.shape)


def _eigenvalues(operator: Operator, grid: Grid, like: Array) -> Array:
    """Those of K'K, in the order of the transform."""
    if isinstance(operator, Filter):
        return jnp.sum(operator.response**2, axis=-1)
    if not isinstance(operator, Gradient):
        return jnp.max(operator.diagonal**2)
    *leading, last = grid.shape
    waves = np.ix_(*map(np.fft.fftfreq, leading), np.fft.rfftfreq(last))
    return total(
        jnp.asarray(4 * np.sin(np.pi * k) ** 2, like.dtype)
        for k in (waves if grid.periodic else cosine_frequencies(grid.shape))
    )


def block_weights(form: Form) -> Array:
    """Row weights that keep the subproblem diagonal: one for each operator of a stack."""
    A, ones = form.x.operators[0], jnp.ones(form.x.shapes[0], form.c.dtype)
    if not isinstance(A, Stack):
        return jnp.ones((), form.c.dtype)
    weights = [ratio(1, jnp.mean(part.row_squares(ones)), 1) for part in A.parts]
    mean = math.prod(w ** (height / A.rows) for w, height in zip(weights, A.heights, strict=True))
    return jnp.concatenate([jnp.full(n, w / mean) for w, n in zip(weights, A.heights, strict=True)])
