"""The split problem: minimise f(x) + p(x) + sum_i term_i(y_i) subject to K_i x - y_i = -b_i."""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ...base.pytrees import Array, Data, Tree, epsilon, largest, max_norm, pytree, static, total
from ...operators.entries import WithEntries
from ...operators.operator import Operator
from ...operators.stacked import Stack
from ...prox.calculus import SeparableSum
from ...prox.term import ProxTerm
from ..domain import has_a_barrier, inside
from ..form import Form, Side, slack
from ..model import OBJECTIVE_SLACK, Certificate, Coordinates, Model, Quality
from ..point import Point
from ..state import State
from .slots import Frozen, Slot, packed, unpacked


@dataclasses.dataclass(frozen=True)
class Roles:
    """The blocks of rows: those of further terms, then copies, then the user's constraint.

    Whether a slot's own term moves to a copy depends on the device. It has a dual either way, so
    that a result means the same everywhere.
    """

    names: tuple[str, ...]
    rows: tuple[Slot, ...]
    copied: tuple[Slot, ...]  # the slots of x whose answer is read from their copy
    uncopied: tuple[Slot, ...]  # those that have no copy only for want of an exact x-step
    constrained: bool

    @property
    def added(self) -> tuple[Slot, ...]:
        return self.rows[: len(self.rows) - self.constrained]

    @property
    def copies(self) -> tuple[Slot, ...]:
        return self.added[len(self.added) - len(self.copied) :]


@pytree
class CompositeProblem(Model):
    """A `Problem` once read and split."""

    x: Side
    terms: tuple[ProxTerm, ...]
    c: Data
    B: Data  # if the user's y is a slack, and so the last block of ours
    x0: Data
    views: Frozen  # of the user's x, and of y if that is a variable of its own
    roles: Roles = static()
    objective_sign = 1

    @property
    def is_one_real_vector(self) -> bool:
        """Whether a solution's x holds just the entries of the form's."""
        x, y = self.views.view
        return y is None and not self.terms and not any(slot.complex for slot in jax.tree.leaves(x))

    def form(self) -> Form:
        c = jnp.asarray(self.c)
        if not self.terms:
            return Form(self.x, Side(), c)
        stacked = SeparableSum(self.terms, tuple(rows.size for rows in self.roles.rows))
        return Form(self.x, slack(stacked if len(self.terms) > 1 else self.terms[0], c, -1), c)

    def blocks(self) -> Iterator[tuple[str, ProxTerm, Operator, Slot]]:
        """The name, term, operator and rows of each."""
        A = self.x.operators[0]
        A = A.operator if isinstance(A, WithEntries) else A
        operators = A.parts if isinstance(A, Stack) else (A,)
        return zip(self.roles.names, self.terms, operators, self.roles.rows, strict=False)

    def cold_start(self, form: Form) -> Coordinates:
        if self.x0 is None:
            return inside(form, form.x), form.zeros(form.y), jnp.zeros_like(form.c)
        x = inside(form, form.x, (jnp.pad(self.x0, (0, form.x.shapes[0][0] - len(self.x0))),))
        return x, self._slack(form, x[0]), jnp.zeros_like(form.c)

    def start(self, form: Form, solution: Point) -> Coordinates:
        x = self._vector(solution)
        return (x,), self._slack(form, x), self._multiplier(form, solution)

    def reported(self, form: Form, state: State) -> State:
        """A copy has the exact zeros and bounds of its term."""
        if not self.roles.copied:
            return state
        (x,), (y,) = state.x.blocks, state.y.blocks
        for slot, rows in zip(self.roles.copied, self.roles.copies, strict=True):
            x = x.at[slot.start : slot.stop].set(rows.entries(y))
        moved = dataclasses.replace(state.x, blocks=(x,), images=form.x.images((x,)))
        return dataclasses.replace(state, x=moved)

    def solution(self, form: Form, state: State) -> Point:
        state = self.reported(form, state)
        x, y = unpacked(self.views.view, state.x.blocks[0])
        if self.B is not None:
            y = self.roles.rows[-1].read(state.y.blocks[0])
        return Point(x, y, *self._multipliers(state.z, state.x.subgradient))

    def objective(self, form: Form, state: State) -> Array:
        return self._objective(form, self.reported(form, state))[0]

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        """Each block is judged at its own scale too, and by what its violation is worth."""
        at_stake = of_form.at_stake if has_a_barrier(form) else None
        if not self.terms:
            worth = 0.0 if at_stake is None else at_stake / (1 + abs(self.objective(form, state)))
            return dataclasses.replace(of_form, unreported=worth / OBJECTIVE_SLACK)
        image, (y,) = state.x.image, state.y.blocks
        violation = image - form.c - y
        sizes = abs(image) + abs(y) + abs(form.c)
        errors = (
            max_norm(
                rows.entries(violation) / (rows.entries(sizes) + 1 + max_norm(rows.entries(image)))
            )
            for rows in self.roles.rows
        )
        objective, excess = self._objective(form, state)
        worth = largest(abs(excess), abs(jnp.sum(state.z * violation)))
        if y.dtype == np.float32:
            worth = jnp.maximum(worth - self._worth_of_rounding(form, state), 0)
        worth = worth if at_stake is None else largest(worth, at_stake)
        worth /= 1 + abs(objective)
        return dataclasses.replace(
            of_form, own_scale=largest(*errors), unreported=worth / OBJECTIVE_SLACK
        )

    def certificate(self, form: Form, ray: Coordinates) -> Certificate:
        x, y = unpacked(self.views.view, ray[0][0])
        if self.B is not None:
            y = self.roles.rows[-1].read(ray[1][0])
        balance = -form.x.operators[0].adjoint(ray[2]) if self.roles.uncopied else None
        z, duals = self._multipliers(ray[2], balance)
        return Certificate(z if duals is None else Point(z=z, duals=duals), Point(x, y))

    def ray(self, form: Form, certificate: Certificate) -> Coordinates:
        given = certificate.multiplier
        multiplier = self._multiplier(form, given if isinstance(given, Point) else Point(z=given))
        return (self._vector(certificate.direction),), form.zeros(form.y), multiplier

    def _objective(self, form: Form, state: State) -> tuple[Array, Data]:
        """At x itself wherever a term is finite there, and how much that exceeds the value at y."""
        (x,), image = state.x.blocks, state.x.image
        own = form.x.prox.cost(x, state.x.subgradient) + form.x.smooth_value((x,), image)
        values, excess = [own], 0.0
        for term, rows in zip(self.terms, self.roles.rows, strict=True):
            values.append(term.cost(*map(rows.entries, (state.y.blocks[0], state.y.subgradient))))
            if term.finite and rows not in self.roles.copies:
                at_x = term.value(rows.entries(image - form.c))
                values[-1], excess = at_x, excess + at_x - values[-1]
        return total(values), excess

    def _worth_of_rounding(self, form: Form, state: State) -> Data:
        """A heavy penalty on differences charges for the last digits of x."""
        noise = epsilon(state.z) * jnp.sqrt(form.x.operators[0].row_squares(state.x.blocks[0] ** 2))
        pairs = zip(self.terms, self.roles.rows, strict=True)
        return sum(term.recession(rows.entries(noise))[1] for term, rows in pairs if term.finite)

    def _vector(self, point: Point) -> Array:
        x, y = self.views.view
        return packed((x, y), (point.x, None if y is None else point.y))

    def _slack(self, form: Form, x: Array) -> tuple[Array, ...]:
        return (form.x.images((x,))[0] - form.c,) if self.terms else ()

    def _multipliers(self, z: Array, subgradient: Data) -> tuple[Tree, Tree]:
        """The multiplier of the user's constraint, and the duals, given x's `subgradient`."""
        own = self.roles.rows[-1].read(z) if self.roles.constrained else None
        duals = unpacked(self.roles.added, z) + unpacked(self.roles.uncopied, subgradient)
        return own if self.B is None else -own / self.B, duals or None  # type: ignore[operator]

    def _multiplier(self, form: Form, point: Point) -> Array:
        own = point.z if self.B is None else -self.B * point.z
        parts = (*(point.duals or ())[: len(self.roles.added)], *[own] * self.roles.constrained)
        return packed(self.roles.rows, parts) if parts else jnp.zeros_like(form.c)
