"""The conditions (15) as equations, where p and q are piecewise linear, and Newton's step on them.

One number for each row stands for both A x = c - B y and its multiplier: their sum, with the
multiplier over a penalty. A prox splits it again, and the slope of that prox says which piece the
row is on: 0 if it is held at a kink or a bound, and 1 if it is free. p acts on a copy of x in the
same way. Finishing solves these equations, and a derivative solves their linearisation.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from ..base.pytrees import Array, epsilon, pytree
from ..iteration.scaling import Scaling
from ..problem.form import Form
from ..problem.state import State, state_at
from ..prox.term import Zero
from .newton_system import NewtonMatrix, NewtonSystem, image_curvature

# Powers of the machine precision: how far a held row gives, and the ridge that makes the matrix
# definite. Both only slow down the refinement of a step. They allow dependent rows and LPs.
GIVE = 0.3
RIDGE = 0.55


@pytree
class Triple:
    """Unknowns, or residuals: one array for x, one for the rows, and one for the copy of x."""

    x: Array
    rows: Array
    copy: Array | None  # None without p


@pytree
class Split:
    """What the sums stand for."""

    image: Array  # c - B y
    z: Array
    copy: Array
    subgradient: Array


@pytree
class Conditions:
    """The equations for one form."""

    form: Form
    row_penalty: Array
    copy_penalty: Array

    @classmethod
    def of(cls, form: Form, scaling: Scaling, sigma: Array) -> "Conditions":
        return cls(form, sigma * scaling.rows, sigma * scaling.columns[0][0])

    def unknowns(self, state: State) -> Triple:
        (x,), rows = state.x.blocks, self.form.c - state.y.image + state.z / self.row_penalty
        has_p = not isinstance(self.form.x.prox, Zero)
        return Triple(x, rows, x + state.x.subgradient / self.copy_penalty if has_p else None)

    def state(self, at: Triple) -> State:
        """The point whose subgradients are exact. It is a solution if the residuals vanish."""
        form, split, (y, slope) = self.form, self.split(at), self._slack(at.rows)
        state = state_at(form, (split.copy,), (y,) if form.y.shapes else (), split.z)
        x = dataclasses.replace(state.x, subgradient=split.subgradient)
        return State(
            x,
            dataclasses.replace(state.y, subgradient=slope) if form.y.shapes else state.y,
            split.z,
        )

    def split(self, at: Triple) -> Split:
        form, image = self.form, self.form.c
        if form.y.shapes:
            image = form.c - form.y.operators[0].apply(self._slack(at.rows)[0])
        z = self.row_penalty * (at.rows - image)
        if at.copy is None:
            return Split(image, z, at.x, jnp.zeros_like(at.x))
        copy = form.x.prox.kernel(at.copy, 1 / self.copy_penalty)
        return Split(image, z, copy, self.copy_penalty * (at.copy - copy))

    def residuals(self, x: Array, split: Split, has_p: bool) -> Triple:
        side = self.form.x
        image = side.operators[0].apply(x)
        (gradient,), image_gradient = side.gradients((x,), image)
        stationarity = gradient + side.operators[0].adjoint(split.z + image_gradient)
        return Triple(
            stationarity + split.subgradient, image - split.image, x - split.copy if has_p else None
        )

    def _slack(self, rows: Array) -> tuple[Array, Array]:
        """y and its subgradient."""
        if not self.form.y.shapes:
            return rows, rows
        B = self.form.y.operators[0].diagonal
        target, entries = (self.form.c - rows) / B, self.row_penalty * B**2
        y = self.form.y.prox.kernel(target, 1 / entries)
        return y, entries * (target - y)


@pytree
class Pieces:
    """The equations, with each entry kept on the piece that it is on at some point."""

    conditions: Conditions
    x: Array
    row_slopes: Array
    copy_slopes: Array | None

    @classmethod
    def at(cls, conditions: Conditions, point: Triple) -> "Pieces":
        slopes = jax.jvp(conditions.split, (point,), (optax.tree.ones_like(point),))[1]
        return cls(conditions, point.x, slopes.image, None if point.copy is None else slopes.copy)

    def moved(self, step: Triple) -> Split:
        """The change in the split."""
        penalties, rows = self.conditions, self.row_slopes * step.rows
        z = penalties.row_penalty * (step.rows - rows)
        if step.copy is None or self.copy_slopes is None:
            return Split(rows, z, step.x, jnp.zeros_like(step.x))
        copy = self.copy_slopes * step.copy
        return Split(rows, z, copy, penalties.copy_penalty * (step.copy - copy))

    def newton(self, system: NewtonSystem) -> Callable[[Triple], Triple]:
        """Nearly the inverse of the equations' Jacobian, from one factorisation."""
        conditions, form = self.conditions, self.conditions.form
        A, precision = form.x.operators[0], epsilon(self.x)

        def giving(slopes: Array, penalty: Array) -> tuple[Array, Array]:
            softened = slopes + precision**GIVE * (1 - slopes)
            return 1 / softened, penalty * (1 - slopes) / softened

        row_gain, row_weights = giving(self.row_slopes, conditions.row_penalty)
        rows, entries = row_weights, precision**RIDGE * conditions.copy_penalty + 0 * self.x
        rows += image_curvature(form.x, A.apply(self.x))
        if self.copy_slopes is not None:
            copy_gain, copy_weights = giving(self.copy_slopes, conditions.copy_penalty)
            entries += copy_weights
        inverse = system.inverse(NewtonMatrix(form, self.x, rows, entries))

        def solve(right: Triple) -> Triple:
            force = right.x + A.adjoint(row_weights * right.rows)
            x = inverse(force if right.copy is None else force + copy_weights * right.copy)
            copy = None if right.copy is None else copy_gain * (x - right.copy)
            return Triple(x, row_gain * (A.apply(x) - right.rows), copy)

        return solve
