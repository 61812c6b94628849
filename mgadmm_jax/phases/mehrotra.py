"""Mehrotra's predictor and corrector.

The matrix is regularised as in the proximal method of multipliers, which leaves the solution alone.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..base.pytrees import Array, epsilon, largest, pytree, ratio, select, total
from ..base.reductions import squares, sums
from ..prox.term import Zero
from .barriers import Barrier, Interval, Pairs, barrier_of
from .newton_system import NewtonMatrix, NewtonSystem, hessian_times, image_curvature
from .phase import Scene
from .pieces import Conditions, Triple

TO_THE_BOUNDARY = 0.995
# It starts this many typical slacks and multipliers inside. From closer in, its steps stay short
# wherever the multipliers have yet to grow by orders, as along a chain of differences.
PRIMAL_ROOM = 10.0
DUAL_ROOM = 1e4
# The regularisation starts here, and follows the products down.
FIRST_GIVE = 1e-10
# Powers of the machine precision: its floors, and the residual that a solve may leave. A sparse
# factor is that of the saddle-point matrix, which bears far larger weights.
LEAST_GIVE = {True: 1.1, False: 0.7}
LEAST_RIDGE = 0.7
ACCURACY = 0.38


@pytree
class CentralPath:
    x: Array
    pairs: tuple[Pairs, ...]  # of the rows, and of x if there is a p
    sigma: Array  # the size of the multipliers over that of the slacks
    first_mean: Array  # of the products
    caution: Array  # a factor on the least regularisation, raised when a factorisation is poor
    steps: Array
    best: Triple
    error: Array
    halved_at: Array
    reported: Array


def _barriers(scene: Scene) -> list[Any]:
    form, scaling = scene.form, scene.scaling
    rows: Barrier | None = Interval(form.c, form.c, scaling.rows * jnp.ones_like(form.c))
    if form.y.shapes:
        rows = barrier_of(form.y.prox, form.c, scaling.rows, form.c, -form.y.operators[0].diagonal)
    if isinstance(form.x.prox, Zero):
        return [rows]
    return [rows, barrier_of(form.x.prox, scene.state.x.blocks[0], scaling.columns[0][0])]


def first_path(scene: Scene) -> CentralPath:
    state, barriers = scene.state, _barriers(scene)
    (x,), zero = state.x.blocks, jnp.zeros((), jnp.int32)
    parts = list(zip(barriers, (state.x.image, x), (state.z, state.x.subgradient), strict=False))
    primal, dual = sums(
        [squares(s, b.metric) for b, s, _ in parts], [squares(z, 1 / b.metric) for b, _, z in parts]
    )
    count = sum(s.size for _, s, _ in parts)
    primal, dual = jnp.sqrt(primal / count), jnp.sqrt(jnp.maximum(dual, scene.unit**2) / count)
    primal, dual = (
        jnp.where(primal > 0, primal, dual / scene.sigma),
        jnp.where(dual > 0, dual, primal * scene.sigma),
    )
    pairs = tuple(
        barrier.start(s, z, PRIMAL_ROOM * primal, DUAL_ROOM * dual) for barrier, s, z in parts
    )
    return CentralPath(
        x=x,
        pairs=pairs,
        sigma=dual / primal,
        first_mean=_mean_product(barriers, pairs),
        caution=jnp.ones_like(primal),
        steps=zero,
        best=Conditions.of(scene.form, scene.scaling, scene.sigma).unknowns(state),
        error=jnp.full_like(primal, np.inf),
        halved_at=zero,
        reported=jnp.asarray(False),
    )


def interior_step(scene: Scene, system: NewtonSystem, path: CentralPath) -> CentralPath:
    form, barriers, x = scene.form, _barriers(scene), path.x
    A, precision = form.x.operators[0], epsilon(x)
    image, mean = A.apply(x), _mean_product(barriers, path.pairs)
    share = FIRST_GIVE * jnp.minimum(ratio(mean, path.first_mean, 1e-3), 1)
    give = jnp.maximum(share, precision ** LEAST_GIVE[system.sparse] * path.caution) / path.sigma
    ridge = jnp.maximum(share, precision**LEAST_RIDGE * path.caution**0.25) * path.sigma
    rows, *entries = (b.weights(at, give) for b, at in zip(barriers, path.pairs, strict=True))
    columns = scene.scaling.columns[0][0]
    diagonal = total([ridge * columns + 0 * x, *entries])
    rows += image_curvature(form.x, image)
    inverse = system.saddle_inverse(NewtonMatrix(form, x, rows, diagonal))
    (gradient,), image_gradient = form.x.gradients((x,), image)
    z = barriers[0].multiplier(path.pairs[0])
    gradient += A.adjoint(z + image_gradient)

    def moves(changes: tuple[Array, Array], wanted: list[Array]) -> tuple[Pairs, ...]:
        parts = zip(barriers, path.pairs, (image, x), changes, wanted, strict=False)
        return tuple(barrier.step(*arguments, give) for barrier, *arguments in parts)

    def direction(wanted: list[Array]) -> tuple[Array, tuple[Pairs, ...], Array]:
        """Also says whether the factor was accurate enough."""
        unmoved = moves((jnp.zeros_like(image), jnp.zeros_like(x)), wanted)
        force = gradient
        if len(barriers) > 1:
            force += barriers[1].multiplier(optax.tree.add(path.pairs[1], unmoved[1]))
        offset = barriers[0].multiplier(unmoved[0])
        dx, d_image = inverse(-force, -offset)
        unbalanced = hessian_times(form.x, x, dx) + diagonal * dx + force
        unbalanced += A.adjoint(rows * d_image + offset)
        dual_miss, dual_size, primal_miss, primal_size = sums(
            squares(unbalanced, 1 / columns),
            (squares(force, 1 / columns), squares(z, 1 / scene.scaling.rows)),
            squares(jnp.where(rows > 0, d_image - A.apply(dx), 0), scene.scaling.rows),
            (squares(d_image, scene.scaling.rows), squares(image, scene.scaling.rows)),
        )
        allowed = precision ** (2 * ACCURACY)
        sound = (dual_miss <= allowed * dual_size) & (primal_miss <= allowed * primal_size)
        return dx, moves((d_image, dx), wanted), sound

    products = [at.slacks * at.multipliers for at in path.pairs]
    predicted = direction([-product for product in products])[1]
    reached = optax.tree.add_scale(
        path.pairs, jnp.minimum(_longest(path.pairs, predicted), 1), predicted
    )
    goal = mean * ratio(_mean_product(barriers, reached), mean) ** 3
    pairs = zip(products, predicted, strict=True)
    dx, change, sound = direction([goal - before - d.slacks * d.multipliers for before, d in pairs])
    length = jnp.minimum(TO_THE_BOUNDARY * _longest(path.pairs, change), 1)
    x, moved = select(
        sound, optax.tree.add_scale((x, path.pairs), length, (dx, change)), (x, path.pairs)
    )
    caution = jnp.where(sound, jnp.maximum(path.caution / 2, 1), 100 * path.caution)
    path = dataclasses.replace(path, x=x, pairs=moved, caution=caution, steps=path.steps + 1)
    return _judged(scene, barriers, path)


def _judged(scene: Scene, barriers: list[Barrier], path: CentralPath) -> CentralPath:
    """With the nearest point that has exact subgradients, if it is the best so far."""
    form, x = scene.form, path.x
    conditions = Conditions.of(form, scene.scaling, scene.sigma)
    z, *v = (barrier.multiplier(at) for barrier, at in zip(barriers, path.pairs, strict=True))
    copy = x + v[0] / conditions.copy_penalty if v else None
    point = Triple(x, form.x.operators[0].apply(x) + z / conditions.row_penalty, copy)
    error = scene.error_at(conditions.state(jax.lax.optimization_barrier(point)))
    halved = jnp.floor(jnp.log2(error)) < jnp.floor(jnp.log2(path.error))
    best, error = select(error < path.error, (point, error), (path.best, path.error))
    return dataclasses.replace(
        path, best=best, error=error, halved_at=jnp.where(halved, path.steps, path.halved_at)
    )


def _mean_product(barriers: list[Barrier], pairs: tuple[Pairs, ...]) -> Array:
    counts = [barrier.present.astype(pairs[0].free.dtype) for barrier in barriers]
    return ratio(*sums([at.slacks * at.multipliers for at in pairs], counts))


def _longest(pairs: tuple[Pairs, ...], steps: tuple[Pairs, ...]) -> Array:
    """The length of the step at which something positive first reaches zero."""
    shares = (
        jnp.max(-ratio(getattr(step, name), getattr(at, name)), initial=0)
        for at, step in zip(pairs, steps, strict=True)
        for name in ("slacks", "multipliers")
    )
    return 1 / largest(*shares, 1e-3)
