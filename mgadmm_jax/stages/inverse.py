"""An x-step that is factorised anew in each round, for members with matrices of their own.

The basis that serves every sigma needs an eigendecomposition, which costs as much as ten inverses.
"""

import dataclasses

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, diagonal_of, plus_diagonal, pytree
from ..iteration.metrics import DeferredMetric, FactorisedMetric, curvature_matrix, ridge_share
from ..iteration.updates import Scheme
from ..problem.state import State
from .stage import Stage, Step


@pytree
class _Inverted:
    metric: FactorisedMetric
    sigma: Array


@pytree
class Inverse(Stage):
    """It holds sigma for one round of a batch, so it follows the stage that reviews sigma."""

    @classmethod
    def of(cls, scheme: Scheme) -> "Inverse | None":
        """None if the x-step has its factorisation already."""
        return cls() if isinstance(scheme.x_metrics[0], DeferredMetric) else None

    def init(self, step: Step, state: State) -> _Inverted:
        block, sigma = step.form.blocks(step.form.x)[0], step.sigma
        rows = sigma * step.scheme.weights * jnp.ones_like(step.form.c)
        whole = block.operator.gram_matrix(rows, block.zeros) + curvature_matrix(block, None)
        diagonal = diagonal_of(whole)
        ridge = jnp.where(diagonal > 0, ridge_share(rows) * diagonal, sigma)
        lower = jax.lax.linalg.cholesky(plus_diagonal(whole, ridge).T, symmetrize_input=False)
        identity, one = jnp.eye(len(whole), dtype=whole.dtype), jnp.ones_like(sigma)
        root = jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
        return _Inverted(FactorisedMetric(root.T, one, 0 * one, False, any_sigma=False), sigma)

    def wrap(self, step: Step, own: _Inverted) -> Step:
        scheme = dataclasses.replace(step.scheme, x_metrics=(own.metric,))
        return dataclasses.replace(step, scheme=scheme, sigma=own.sigma)
