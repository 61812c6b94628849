"""The stage that carries the eigenvectors of a low-rank prox, and has the end confirmed."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from ...base import lapack
from ...base.loops import Count, Scalars
from ...base.pytrees import Array, Tree, nodes_of, pytree, select, static
from ...operators.spectrum import probe
from ...problem.form import Form, Side
from ...problem.state import State
from ...prox.low_rank import Subspace, widths_for
from ...prox.spectral import NuclearNorm
from ..subproblems import needs_eigenvalues
from .stage import Adjustment, Check, Stage, Step

# After so many iterations without progress, each due update is followed by an exact step.
STALLED = 60
# A width is barred for each so many points that have seemed to pass, and then have not.
FAILURES_FOR_A_RETREAT = 3
# An SDP starts at a high rank. If its answer's is known to be low, so many steps are cut to that.
OPENING = 60


@pytree
class _Record(Scalars):
    confirmations: Count  # that have been asked for
    opening: Count  # the iterations of it that are left


_Memory = tuple[Tree, _Record]  # with the subspaces of both sides


@pytree
class LowRank(Stage):
    """Checks take the cheap prox too. One that passes is followed by an exact step, checked."""

    # A cold start takes so many steps at no less than this level, with no full decomposition.
    opening: int = static()
    opening_level: int = static()

    @classmethod
    def of(cls, form: Form) -> "LowRank | None":
        """The stage, or None if no prox has a matrix that is large enough."""
        found = nodes_of(_subspace_types(form), Subspace) if needs_eigenvalues(form) else []
        if not found:
            return None
        widths = [widths_for(own.vectors.shape[-2]) for own in found]
        if len(nodes_of(form.sides, NuclearNorm)) == len(found):  # Its active end is known.
            return cls(1, min(map(len, widths)))
        return cls(OPENING, min(sum(k >= form.dual_rank for k in own) for own in widths))

    def init(self, step: Step, state: State) -> _Memory:
        subspaces = optax.tree.zeros_like(_subspace_types(step.form))
        record = _Record.zeros(step.sigma.dtype)
        if not self.opening_level:
            return subspaces, record
        opened = _each(subspaces, vectors=_any_basis, from_below=jnp.ones_like)
        is_cold = ~jnp.any(state.z)
        return self._opened(
            select(is_cold, opened, subspaces), record.replace(opening=self.opening * is_cold)
        )

    def wrap(self, step: Step, memory: _Memory) -> Step:
        scheme = dataclasses.replace(step.scheme, subspaces=_exact_if(step.is_last, memory[0]))
        return dataclasses.replace(step, scheme=scheme)

    def observe(self, state: State, memory: _Memory) -> _Memory:
        found = (state.x.subspaces, state.y.subspaces), memory[1]
        return self._opened(*found) if self.opening_level else found

    def is_rough(self, memory: _Memory) -> Array:
        return jnp.stack([own.is_rough.any() for own in nodes_of(memory[0], Subspace)]).any()

    def update(
        self, check: Check, going_on: Adjustment, memory: _Memory
    ) -> tuple[Adjustment, _Memory]:
        subspaces, record = memory
        stalled = (check.stalled > STALLED) & check.update_is_due
        wanted = check.seems_solved | stalled | check.met_nan
        retreats = record.confirmations // FAILURES_FOR_A_RETREAT
        subspaces = _each(_exact_if(wanted, subspaces), retreats=lambda own: 0 * own + retreats)
        record = record.replace(
            confirmations=record.confirmations + check.seems_solved,
            opening=record.opening * ~wanted,
        )
        return going_on, (subspaces, record)

    def _opened(self, subspaces: Tree, record: _Record) -> _Memory:
        least = jnp.minimum(record.opening, 1) * self.opening_level
        subspaces = _each(subspaces, level=lambda own: jnp.maximum(own, least))
        return subspaces, record.replace(opening=jnp.maximum(record.opening - 1, 0))


def _subspace_types(form: Form) -> Tree:
    def of_side(side: Side) -> Tree:
        one = jnp.ones((), form.c.dtype)
        return side.prox.kernel_near(form.zeros(side)[0], one, None)[1] if side.shapes else None

    return jax.eval_shape(lambda: tuple(map(of_side, form.sides)))


def _any_basis(like: Array) -> Array:
    one = like.reshape(-1, *like.shape[-2:])[0]
    return like + lapack.orthonormal_basis(probe(one))


def _exact_if(wanted: Array | bool, subspaces: Tree) -> Tree:
    return _each(subspaces, level=lambda own: jnp.where(wanted, 0, own))


def _each(subspaces: Tree, **changes: Callable[[Array], Array]) -> Tree:
    """The subspaces with these functions applied to their fields."""

    def changed(own: Subspace) -> Subspace:
        return dataclasses.replace(own, **{k: f(getattr(own, k)) for k, f in changes.items()})

    return jax.tree.map(changed, subspaces, is_leaf=lambda node: isinstance(node, Subspace))
