"""The set-up of a solve: all that is decided or computed once, before the loop."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ..base.pytrees import Array, Blocks, Data, pytree
from ..iteration.metrics import Metric
from ..iteration.subproblems import build_metric, choose_step, linearized_at, with_proximal_term
from ..iteration.updates import Scheme
from ..operators.structured import image_shape
from ..problem.form import Block, Form
from ..problem.model import Model
from ..tuning.curvature import guess_majorizer
from ..tuning.mixed_precision import Anchor, CoarseMatrix
from ..tuning.newton_system import NewtonSystem
from ..tuning.penalty import dual_unit, first_sigma, refined_sigma
from ..tuning.scaling import Scaling, boost_equalities, equilibrate, measure
from .methods import Options

_STEP_ARGUMENTS = "x_step", "y_step"


@pytree
class Plan:
    """Derived data only: were the user's matrices part of it, they would be copied."""

    guesses: tuple[Blocks | None, Blocks | None]
    scaling: Scaling
    scheme: Scheme
    newton: NewtonSystem | None
    coarse: CoarseMatrix | None
    sigma: Array  # for a cold start
    unit: Array  # the size of the cost's gradient at the cold start
    admissible: Data  # whether the user's own S and T are

    def form(self, model: Model) -> Form:
        return _with_guesses(model.form(), self.guesses)


def make_plan(model: Model, options: Options) -> Plan:
    """Scale the problem, and choose and build the metric of each block."""
    form = model.form()
    origin = model.cold_start(form)[:2]
    guesses = guess_majorizer(form, form.x, origin[0]), guess_majorizer(form, form.y, origin[1])
    form = _with_guesses(form, guesses)
    scaling = equilibrate(form) if options.scale else measure(form, jnp.ones((), form.c.dtype))
    unit = dual_unit(form, scaling, origin)
    sigma = first_sigma(form, scaling, unit) if options.sigma is None else options.sigma

    steps = options.x_step, options.y_step
    kinds = [
        [_kind(block, step, name) for block in form.blocks(side)]
        for side, step, name in zip(form.sides, steps, _STEP_ARGUMENTS, strict=True)
    ]
    weights, boosted = scaling.rows, scaling
    if options.scale and kinds[0] in (["dense"], ["sparse"]):
        weights = boost_equalities(form, scaling.rows)
        boosted = scaling if weights is scaling.rows else measure(form, weights, scaling)

    coarse = None
    if options.accelerator and isinstance(kinds[0][0], str) and kinds[0][0] == "linearized":
        coarse = CoarseMatrix.of(form)
    rough = form if coarse is None else coarse.within(form, Anchor.origin(form))
    conditions = []

    def metric(s: int, block: Block) -> Metric:
        kind, diagonals = kinds[s][block.index], boosted.diagonals[s][block.index]
        if not isinstance(kind, str):
            own, allowed = with_proximal_term(block, kind, sigma, options.rho, diagonals, s == 0)
            conditions.append(allowed)
            return own
        fixed = not (options.scale or options.adapt) and options.sigma is not None
        if kind == "linearized" and fixed and block.side.traits.trusted:
            return linearized_at(block, sigma)
        return build_metric(block, kind, weights, boosted.balance, diagonals, options.scale)

    x, y = (tuple(metric(s, b) for b in rough.blocks(side)) for s, side in enumerate(rough.sides))
    if options.sigma is None:
        sigma *= refined_sigma(x, boosted.balance)
    halpern = options.accelerator == "halpern"
    scheme = Scheme(x, y, weights, jnp.ones_like(sigma) if halpern else options.rho, options.tau)
    newton = NewtonSystem.of(form) if options.polish else None
    admissible = jnp.all(jnp.array(conditions, bool))
    return Plan(guesses, scaling, scheme, newton, coarse, sigma, unit, admissible)


def _kind(block: Block, step: Any, name: str) -> Any:
    if isinstance(step, str):
        return choose_step(block, step, name)
    if len(block.side.shapes) > 1:
        raise ValueError(f"{name} can be an operator only for a side of one block")
    image_shape(name, step, block.zeros.shape)
    return step


def _with_guesses(form: Form, guesses: tuple[Blocks | None, Blocks | None]) -> Form:
    x, y = (dataclasses.replace(s, guess=g) for s, g in zip(form.sides, guesses, strict=True))
    return dataclasses.replace(form, x=x, y=y)
