"""An x-step with a Cholesky factor for one sigma, where a matrix does not last long.

That is so for members with matrices of their own, and for warm starts whose equations may move.
The basis that serves every sigma needs an eigendecomposition, which costs as much as ten inverses.
A factor in the rows has no such basis at all.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...base.device import Profile
from ...base.pytrees import Array, largest, pytree, static
from ...linsys.dense import Cholesky, Pencil
from ...linsys.system import Factor, LinearSolver, Majorizer, System, ridge_share
from ...problem.state import State
from ..metrics import SolverMetric, is_deferred
from ..updates import Scheme
from .stage import Adjustment, Check, Stage, Step

# A single run gets a new factor once sigma is off by this much.
FAR = 5.0


@pytree
class _Inverted:
    metric: SolverMetric
    sigma: Array


@pytree
class Refactorisation(Stage):
    """Keeps sigma at that of its factor, so it comes after the stage that adapts sigma."""

    follows: bool = static()  # or else it keeps one sigma for the round of a batch
    solver: LinearSolver
    profile: Profile
    shared: SolverMetric | None = None  # a basis that was made in advance
    needed: Array | np.bool_ = np.True_  # whether the weights are other ones

    @classmethod
    def of(
        cls, scheme: Scheme, solver: Any, follows: bool, known: Scheme | None, profile: Profile
    ) -> "Refactorisation | None":
        """The stage, or None if the x-step has a factor. `known` is for the same matrices."""
        if not is_deferred(scheme.x_metrics[0]):
            return None
        if known is None or is_deferred(known.x_metrics[0]):
            return cls(follows, solver, profile)
        needed = jnp.any(scheme.weights != known.weights)
        return cls(follows, solver, profile, known.x_metrics[0], needed)  # type: ignore[arg-type]

    def init(self, step: Step, state: State) -> _Inverted:
        if self.shared is None:
            return _Inverted(SolverMetric(self._factor(step)), step.sigma)
        shared = self.shared.factor
        assert isinstance(shared, Pencil)

        def like_shared() -> Pencil:
            own = self._factor(step)
            assert isinstance(own, Pencil)
            zeros = jnp.zeros_like(shared.coupling)
            return Pencil(own.basis, own.curvature + zeros, own.coupling + zeros)

        return _Inverted(
            SolverMetric(jax.lax.cond(self.needed, like_shared, lambda: shared)), step.sigma
        )

    def wrap(self, step: Step, memory: _Inverted) -> Step:
        scheme = dataclasses.replace(step.scheme, x_metrics=(memory.metric,))
        sigma = jnp.where(self.needed, memory.sigma, step.sigma)
        return dataclasses.replace(step, scheme=scheme, sigma=sigma)

    def update(
        self, check: Check, going_on: Adjustment, memory: _Inverted
    ) -> tuple[Adjustment, _Inverted]:
        if not self.follows:
            return going_on, memory
        far = self.needed & (
            largest(going_on.sigma / memory.sigma, memory.sigma / going_on.sigma) > FAR
        )
        step = dataclasses.replace(check.step, sigma=going_on.sigma)
        memory = jax.lax.cond(far, lambda: self.init(step, going_on.state), lambda: memory)
        return dataclasses.replace(going_on, restart=going_on.restart | far), memory

    def _factor(self, step: Step) -> Factor:
        block, sigma = step.form.blocks(step.form.x)[0], step.sigma
        diagonals = step.scaling.diagonals[0][0]
        ridge = ridge_share(sigma) * (diagonals.curvature + sigma * diagonals.both)
        system = System.with_diagonal(Majorizer(block), sigma * step.scheme.weights, ridge)
        factor = self.solver.factorise(system)
        if isinstance(factor, Cholesky):
            return Pencil.of_one_sum(factor, self.profile.serial_solve)
        return factor
