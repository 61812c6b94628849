"""The bulk of a run with a -log det term, on one array and with no eigenvectors in float64.

With two exact steps, (17) is a map of the prox's argument u = Z - X / sigma. A round expands the
prox about an anchor, and iterates on the change in u, for which float32 is enough.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...base.pytrees import Array, pytree
from ...base.reductions import norms
from ...problem.form import Form
from ...problem.state import State, state_at
from ...prox.eigen import symmetric_part
from ..stages.anderson import Anderson, Evaluation
from .anchors import Anchor, far_anchor, near_anchor, response, shares_at, with_log_det

# Below this order, it saves less than it costs to compile.
SMALLEST_ORDER = 128
ANDERSON = Anderson(rho=1.8)
LONGEST_ROUND = 14
MOST_ROUNDS = 200
# It gives up after this many rounds in which its error has not halved.
PATIENCE = 8
# Below this error the eigenvectors are kept.
NEAR = 1e-3
# The best sigma is about this mix of two ratios, as fitted to dense and sparse answers alike.
FROM_IDENTITY = 0.6
FROM_DATA = 0.8
SIGMA_FROM_ROUND = 2
SMALLEST_FACTOR = 1.3
LARGEST_FACTOR = 4.0


@dataclasses.dataclass(frozen=True)
class Arguments:
    """The problem, and the point from which the warm-up starts."""

    form: Form
    state: State
    sigma: Array
    tol: Array
    steps_left: Array


@pytree
class _Change:
    """The iterate of a round, as its change from the anchor, in float32."""

    u: Array
    Z: Array
    residual: Array
    error: Array
    steps: Array
    age: Array  # Anderson's, as is the history
    history: Any


@pytree
class Rounds:
    """The state of the warm-up."""

    point: Anchor  # where the last round has ended
    sigma: Array
    age: Array
    history: Any
    error: Array  # at the last anchor
    best_error: Array
    halved_at: Array
    rounds: Array
    iterations: Array


def applies(form: Form) -> bool:
    """Whether the problem is of this kind, and large enough."""
    return form.unit_log_det and form.c.shape[-1] >= SMALLEST_ORDER


def init(given: Arguments) -> Rounds:
    """The state before the first round."""
    blank, zero = jnp.zeros(given.form.c.shape, np.float32), jnp.zeros((), jnp.int32)
    unknown = jnp.full_like(given.sigma, jnp.inf)
    point = Anchor(given.state.y.blocks[0], given.state.z, blank, blank[..., 0], blank[..., 0])
    return Rounds(point, given.sigma, zero, ANDERSON.blank(blank), unknown, unknown, *[zero] * 3)


def wants_more(given: Arguments, iterate: Rounds) -> Array:
    """Whether another round is allowed, and would help."""
    fits = iterate.iterations < given.steps_left
    progresses = iterate.rounds < jnp.minimum(iterate.halved_at + PATIENCE, MOST_ROUNDS)
    return fits & progresses & (iterate.error > given.tol)


def outcome(given: Arguments, iterate: Rounds) -> tuple[Array, State]:
    """Whether the rounds have led to a finite point, and that point."""
    form, Z, X = given.form, symmetric_part(iterate.point.Z), symmetric_part(iterate.point.X)
    state = state_at(form, (_x_step(form, Z + X / iterate.sigma, iterate.sigma),), (Z,), X)
    return jnp.isfinite(iterate.error + sum(norms(Z, X))), state


def _x_step(form: Form, reflected: Array, sigma: Array) -> Array:
    A = form.x.operators[0]
    squares = A.column_squares(jnp.ones_like(sigma))
    return form.x.prox.kernel(A.adjoint(form.c - reflected) / squares, 1 / (sigma * squares))


def _next_sigma(form: Form, iterate: Rounds) -> Array:
    """How far X has come over how far Z has: from the identity, and off the diagonal from S."""
    S, Z, X = with_log_det(form, (form.c, iterate.point.Z, iterate.point.X))
    identity = jnp.eye(S.shape[-1], dtype=S.dtype)
    X_moved, Z_moved, edges, shrinkage = norms(
        X - identity, Z - identity, X * (1 - identity), (Z - S) * (1 - identity)
    )
    wanted = FROM_IDENTITY * X_moved / Z_moved + FROM_DATA * edges / shrinkage
    factor = jnp.clip(wanted / iterate.sigma, 1 / LARGEST_FACTOR, LARGEST_FACTOR)
    far = (factor > SMALLEST_FACTOR) | (factor < 1 / SMALLEST_FACTOR)
    return iterate.sigma * jnp.where(far & (iterate.rounds >= SIGMA_FROM_ROUND), factor, 1)


def one_round(given: Arguments, iterate: Rounds) -> Rounds:
    """A new anchor, and steps from it that get more with each round."""
    form, sigma = given.form, _next_sigma(given.form, iterate)
    anchors = (functools.partial(anchor, form) for anchor in (far_anchor, near_anchor))
    at = jax.lax.cond(iterate.error > NEAR, *anchors, iterate.point, sigma)
    shares = shares_at(at, sigma)
    reflected, (primal, dual) = at.Z + at.X / sigma, norms(at.Z, at.X)
    objective = jnp.sum(1 + jnp.log(with_log_det(form, at.values)))
    gap_weights = (at.X / (1 + 2 * abs(objective))).astype(np.float32)

    def judged(u: Array, Z: Array) -> tuple[Array, Array]:
        """The constraint's residual, and what a check would make of it."""
        image = form.x.operators[0].apply(_x_step(form, reflected + (2 * Z - u), sigma))
        residual = (form.c - image - at.Z - Z).astype(np.float32)
        square, gap = jnp.vdot(residual, residual), jnp.vdot(residual, gap_weights)
        return residual, jnp.maximum(jnp.sqrt(square) / jnp.minimum(primal, dual / sigma), abs(gap))

    def step(last: _Change) -> _Change:
        output = last.u + ANDERSON.rho * last.residual
        evaluation = Evaluation(output, last.residual, np.float32(1), last.age)
        u, age, history = ANDERSON.propose(evaluation, last.history)
        Z = response(at, shares, u)
        return _Change(u, Z, *judged(u, Z), last.steps + 1, age, history)

    zero, age = jnp.zeros_like(shares), jnp.where(sigma == iterate.sigma, iterate.age, 1)
    first = _Change(zero, zero, *judged(zero, zero), jnp.zeros_like(age), age, iterate.history)
    longest = jnp.minimum(LONGEST_ROUND, given.steps_left - iterate.iterations)
    length = jnp.minimum(1 + 2 * iterate.rounds, longest)
    last = jax.lax.while_loop(lambda c: (c.error > given.tol) & (c.steps < length), step, first)
    halved = first.error < iterate.best_error / 2
    return Rounds(
        dataclasses.replace(at, Z=at.Z + last.Z, X=at.X + sigma * (last.Z - last.u)),
        sigma,
        age=last.age,
        history=dataclasses.replace(last.history, output=last.history.output - last.u),
        error=first.error,
        best_error=jnp.where(halved, first.error, iterate.best_error),
        halved_at=jnp.where(halved, iterate.rounds, iterate.halved_at),
        rounds=iterate.rounds + 1,
        iterations=iterate.iterations + last.steps,
    )
