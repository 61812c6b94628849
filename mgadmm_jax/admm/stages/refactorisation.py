"""An x-step that is factorised anew in each round, for members with matrices of their own.

The basis that serves every sigma needs an eigendecomposition, which costs as much as ten inverses.
"""

import dataclasses

from ...base.pytrees import Array, pytree
from ...linsys.dense import DenseSolver, Pencil
from ...linsys.system import Majorizer, System, ridge_share
from ...problem.state import State
from ..metrics import SolverMetric, is_deferred
from ..updates import Scheme
from .stage import Stage, Step


@pytree
class _Inverted:
    metric: SolverMetric
    sigma: Array


@pytree
class Refactorisation(Stage):
    """It holds sigma for one round of a batch, so it follows the stage that reviews sigma."""

    @classmethod
    def of(cls, scheme: Scheme) -> "Refactorisation | None":
        """None if the x-step has its factorisation already."""
        return cls() if is_deferred(scheme.x_metrics[0]) else None

    def init(self, step: Step, state: State) -> _Inverted:
        block, sigma = step.form.blocks(step.form.x)[0], step.sigma
        diagonals = step.scaling.diagonals[0][0]
        ridge = ridge_share(sigma) * (diagonals.curvature + sigma * diagonals.both)
        system = System.with_diagonal(Majorizer(block), sigma * step.scheme.weights, ridge)
        return _Inverted(SolverMetric(Pencil.of_one_sum(DenseSolver().factorise(system))), sigma)

    def wrap(self, step: Step, memory: _Inverted) -> Step:
        scheme = dataclasses.replace(step.scheme, x_metrics=(memory.metric,))
        return dataclasses.replace(step, scheme=scheme, sigma=memory.sigma)
