"""`check_problem`: the assumptions of (1), tested at random points."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..base.pytrees import Array, Data, Shape, inner, nodes_of
from ..interpreter.programs import Runner
from ..operators.dual import OwnMetric
from ..operators.operator import Operator
from ..problem.composite.model import CompositeProblem
from ..problem.form import Side, slack
from ..problem.model import Model
from ..smooth.likelihoods import Tweedie
from .verdict import Verdict, read_in_float64

SCALES = (0.01, 0.3, 1.0, 10.0)
POINTS_PER_SCALE = 4
REFINEMENTS = 6
# Loose enough for a term that computes in float32.
ROUNDING = 1e-5

_NAMES = ("f", "p", "A"), ("g", "q", "B")
_COMPLAINTS = {
    "linearity": "{} is not linear",
    "adjoint": "the adjoint of {} fails <A x, y> = <x, A'y>",
    "domain": "the prox of {} returns points at which its value is not finite",
    "prox": "the prox of {} does not minimise value(x) + |x - v|^2 / (2 step), or it is not convex",
    "finiteness": "{} or its gradient is not finite at any point tried",
    "convexity": "{} is not convex, or its gradient is wrong",
    "majorizer": "the majorizer of {} is too small for (7)",
}
Findings = Iterator[tuple[str, Data]]


def check_problem(problem: Model, seed: int = 0) -> Verdict:
    """Test a problem's own terms in float64, and say which is wrong.

    A and B must be linear and match their adjoints. Each prox must give a subgradient of its term.
    f and g must lie above their tangents, and below their majorizers as in (7). The points are
    random, so a fault that it names is real, and one that it misses is not ruled out.

    >>> import mgadmm_jax as mg
    >>> check_problem(mg.Problem(f=lambda x: jnp.cos(x).sum(), x_shape=3)).message
    'f is not convex, or its gradient is wrong'
    """
    rng = np.random.default_rng(seed)
    found: dict[tuple[str, str], float] = {}
    with jax.enable_x64(True), np.errstate(all="ignore"):
        for name, findings in _checks(read_in_float64(problem), rng):
            for kind, error in findings:
                found[name, kind] = max(found.get((name, kind), 0.0), float(error))
    faults = [_COMPLAINTS[kind].format(name) for (name, kind), e in found.items() if e > ROUNDING]
    errors = {" ".join(key): error for key, error in found.items()}
    return Verdict(not faults, "; ".join(faults) or "no fault found", errors)


def _checks(model: Model, rng: np.random.Generator) -> Iterator[tuple[str, Findings]]:
    """Under the names that the user knows."""
    form = model.form()
    if isinstance(model, CompositeProblem):
        yield from (("p", _prox(form.x, rng)), ("f", _smooth(form.x, rng)))
        for name, term, K, rows in model.blocks():
            yield name, _prox(slack(term, jnp.zeros(rows.size)), rng)
            yield f"the map of {name}", _operator(K, form.x.shapes[0], (rows.size,), rng)
        return
    for side, (smooth, prox, matrix) in zip(form.sides, _NAMES, strict=True):
        if side.shapes:
            yield from ((prox, _prox(side, rng)), (smooth, _smooth(side, rng)))
        for index, (A, shape) in enumerate(zip(side.operators, side.shapes, strict=True)):
            name = f"{matrix}[{index}]" if len(side.shapes) > 1 else matrix
            yield name, _operator(A, shape, form.c.shape, rng)


def _share(excess: Data, *sizes: Data) -> float:
    return max(excess, 0) / (sum(map(abs, sizes)) + 1e-300)


def _products(A: Operator, x: Array, y: Array) -> tuple[Array, Array]:
    return A.apply(x), A.adjoint(y)


def _operator(A: Operator, shape: Shape, image: Shape, rng: np.random.Generator) -> Findings:
    x, u, y = rng.normal(size=shape), rng.normal(size=shape), rng.normal(size=image)
    both = functools.partial(Runner(A), _products)
    (Ax, Aty), (Au, _), (mixed, _) = jax.device_get([both(v, y) for v in (x, u, 2 * x - 3 * u)])
    length = np.linalg.norm
    yield "linearity", _share(length(mixed - 2 * Ax + 3 * Au), length(Ax), length(Au))
    if not isinstance(A, OwnMetric):  # Its adjoint is taken in another inner product.
        mismatch = abs(np.vdot(Ax, y) - np.vdot(x, Aty))
        yield "adjoint", _share(mismatch, length(Ax) * length(y), length(x) * length(Aty))


def _prox_step(side: Side, v: Array, step: Array, centre: Array) -> tuple[Array, ...]:
    x = side.prox.kernel(v, step)
    slope = (v - x) / step
    # An indicator may reject its own projection by a rounding error, so x is nudged inwards.
    own = hasattr(side.prox, "value_of")
    nudged = side.prox.value(x + 1e-6 * (centre - x)) if own else jnp.zeros(())
    return x, slope, side.prox.cost(x, slope), nudged


def _prox(side: Side, rng: np.random.Generator) -> Findings:
    prox, shape = functools.partial(Runner(side), _prox_step), side.shapes[0]
    arguments = [
        (scale * rng.normal(size=shape), np.float64(10 ** rng.uniform(-2, 1)))
        for scale in np.repeat(SCALES, POINTS_PER_SCALE)
    ]
    arguments += [(v * (1 + rng.normal(size=shape) / 10), step) for v, step in arguments]
    centre = np.mean([prox(*given, np.zeros(shape))[0] for given in arguments], axis=0)
    results = jax.device_get([prox(*given, centre) for given in arguments])
    yield "domain", np.mean([not all(np.isfinite(part).all() for part in r) for r in results])
    for (x, slope, value, _), (v, step) in zip(results, arguments, strict=True):
        for u, _, other, _ in results:
            size = np.linalg.norm(v) * (np.linalg.norm(u) + np.linalg.norm(x)) / step
            yield "prox", _share(value + np.vdot(slope, u - x) - other, value, other, size / 100)


def _expand(side: Side, flat: Array, step: Array) -> tuple[Array, Array, Array]:
    """f, its gradient, and the majorizer's quadratic form at a step, on flat vectors."""
    split = ravel_pytree(tuple(map(jnp.zeros, side.shapes)))[1]

    def value(flat: Array) -> Array:
        return side.smooth_value(split(flat), sum(side.images(split(flat)))) + 0 * flat[0]

    blocks = split(step)
    curvature = inner(blocks, side.majorize(blocks))
    if side.of_image.terms:
        image = sum(side.images(blocks))
        curvature += inner(image, side.of_image.majorize(image))
    return *jax.value_and_grad(value)(flat), curvature


def _smooth(side: Side, rng: np.random.Generator) -> Findings:
    if any(isinstance(A, OwnMetric) for A in side.operators):
        return
    expand = functools.partial(Runner(side), _expand)
    prox = functools.partial(Runner(side), _prox_step)
    finite = False
    # Tweedie's loss has no bound, and leaves the size of its majorizer to backtracking.
    bounded = side.traits.complete and not nodes_of(side, Tweedie)
    for scale in np.repeat(SCALES, POINTS_PER_SCALE):
        first, *rest = (scale * rng.normal(size=shape) for shape in side.shapes)
        first = np.asarray(prox(first, np.float64(1e-3), first)[0])  # f may need p's domain.
        x = np.concatenate([block.ravel() for block in (first, *rest)])
        for finding in _along_extreme_steps(expand, x, scale / 10, bounded, rng):
            finite = True
            yield finding
    yield "finiteness", not finite


def _along_extreme_steps(
    expand: Callable[..., tuple],
    x: np.ndarray,
    length: float,
    bounded: bool,
    rng: np.random.Generator,
) -> Findings:
    """Power iterations on gradient differences seek the most and then the least curvature."""
    value, gradient, _ = jax.device_get(expand(x, x))
    steepest = 0.0
    for lowest in (False, True):
        step = rng.normal(size=x.size)
        for _ in range(REFINEMENTS):
            step *= length / np.linalg.norm(step)
            moved, moved_gradient, curvature = jax.device_get(expand(x + step, step))
            rise = moved - value - gradient @ step
            if not np.isfinite(rise + moved_gradient.sum()):
                break
            sizes = moved / 100, value / 100, gradient @ step, rise
            yield "convexity", _share(-rise, *sizes)
            if bounded:
                yield "majorizer", _share(rise - curvature / 2, *sizes)
            change = moved_gradient - gradient
            steepest = max(steepest, float(np.linalg.norm(change)) / length)
            step = steepest * step - change if lowest else change
