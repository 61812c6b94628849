"""The iteration (17), with a penalty sigma W that may differ from row to row."""

import jax

from ..base.pytrees import Array, Data, Tree, pytree
from ..problem.form import Form
from ..problem.state import State, Variable
from .metrics import Metric, SlackMetric
from .sweep import minimise


@pytree
class Scheme:
    """The choices that (17) leaves open, apart from sigma."""

    x_metrics: tuple[Metric, ...]  # the operator P, block by block
    y_metrics: tuple[Metric, ...]  # the operator Q
    weights: Data  # W
    rho: Data
    tau: Data = None  # the step length of (3), for the baseline, which has rho = 1
    subspaces: tuple[Tree, Tree] = None, None  # for a low-rank prox on either side

    @property
    def metrics(self) -> tuple[tuple[Metric, ...], tuple[Metric, ...]]:
        return self.x_metrics, self.y_metrics


@jax.jit
def x_update(form: Form, scheme: Scheme, state: State, sigma: Array) -> Variable:
    """The first line of (17)."""
    linear = state.z + sigma * scheme.weights * (state.y.image - form.c)
    return minimise(
        form, form.x, scheme.x_metrics, state.x, linear, sigma, scheme.weights, scheme.subspaces[0]
    )


def relaxed_multiplier(
    form: Form, scheme: Scheme, state: State, x: Variable, sigma: Array
) -> Array:
    """t = z + sigma (rho A x+ - (1 - rho) B y - rho c): all that the other two lines see of x+."""
    rho = scheme.rho
    return state.z + sigma * scheme.weights * (rho * (x.image - form.c) - (1 - rho) * state.y.image)


@jax.jit
def y_update(form: Form, scheme: Scheme, y: Variable, t: Array, sigma: Array) -> Variable:
    """The second line of (17)."""
    return minimise(
        form, form.y, scheme.y_metrics, y, t, sigma, scheme.weights, scheme.subspaces[1]
    )


@jax.jit
def z_update(form: Form, scheme: Scheme, x: Variable, y: Variable, t: Array, sigma: Array) -> Array:
    """The third line of (17), or that of (3) for the baseline."""
    if scheme.y_metrics and isinstance(scheme.y_metrics[0], SlackMetric):
        z = y.subgradient * (-1 / form.y.operators[0].diagonal)  # the same, and t need not be kept
    else:
        z = t + sigma * scheme.weights * y.image
    if scheme.tau is None:
        return z
    return z + (scheme.tau - 1) * sigma * scheme.weights * (x.image + y.image - form.c)


@pytree
class Midpoint:
    """An iteration between its x- and y-updates, where acceleration acts."""

    x: Variable
    y: Variable
    t: Array


def first_half(form: Form, scheme: Scheme, state: State, sigma: Array) -> Midpoint:
    x = x_update(form, scheme, state, sigma)
    return Midpoint(x, state.y, relaxed_multiplier(form, scheme, state, x, sigma))


def second_half(form: Form, scheme: Scheme, at: Midpoint, sigma: Array) -> State:
    y = y_update(form, scheme, at.y, at.t, sigma)
    return State(at.x, y, z_update(form, scheme, at.x, y, at.t, sigma))


def iterate(form: Form, scheme: Scheme, state: State, sigma: Array) -> State:
    """One whole iteration."""
    return second_half(form, scheme, first_half(form, scheme, state, sigma), sigma)
