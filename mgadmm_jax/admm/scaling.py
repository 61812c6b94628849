"""Equilibration, kept as metrics so that the data is never copied or changed.

Scaling row i by sqrt(W_i) is the same as giving it the penalty sigma W_i, and scaling a column is
the same as choosing a diagonal proximal metric. Scaling the cost is the same as scaling sigma. The
result depends on the matrices alone, so a batch that shares them shares all that is built on it.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp

from ..base.batching import any_member
from ..base.pytrees import Array, Blocks, Data, pytree, ratio, total
from ..base.reductions import maxima, sums
from ..operators.dual import OwnMetric
from ..operators.operator import Operator
from ..operators.stacked import Stack
from ..problem.form import Block, Form
from .subproblems import Diagonals

MOST_PASSES = 6
SETTLED = 0.3  # a pass that moves no weight by more than this, in logarithm, is the last
RUIZ_PASSES = 11
TAME = 10
EQUALITY_BOOST = 1e3


@pytree
class Scaling:
    """The metrics in which the problem is well scaled."""

    rows: Data  # W, with geometric mean 1
    diagonals: tuple[tuple[Diagonals, ...], tuple[Diagonals, ...]]
    balance: Array  # the sigma at which curvature and constraint weigh the same

    @property
    def columns(self) -> tuple[Blocks, Blocks]:
        x, y = (tuple(block.both for block in side) for side in self.diagonals)
        return x, y


def geometric_mean(values: Array) -> Array:
    """Over the positive finite entries; 1 if there is none."""
    counts = (values > 0) & jnp.isfinite(values)
    logs = jnp.log(jnp.where(counts, values, 1))
    return jnp.exp(ratio(*sums(logs, counts.astype(values.dtype))))


def measure(form: Form, rows: Data, earlier: Scaling | None = None) -> Scaling:
    """The column metrics that go with these row weights. An `earlier` one knows the curvature."""
    blocks = form.blocks(form.x) + form.blocks(form.y)
    if earlier is None:
        curvatures = [block.curvature_diagonal() for block in blocks]
    else:
        curvatures = [block.curvature for side in earlier.diagonals for block in side]
    couplings = [block.coupling_diagonal(rows) for block in blocks]
    shares = [
        (ratio(curvature, coupling) if form.c.size else curvature).ravel()
        for block, curvature, coupling in zip(blocks, curvatures, couplings, strict=True)
        if block.is_curved
    ]
    balance = geometric_mean(jnp.concatenate(shares)) if shares else jnp.ones((), form.c.dtype)
    diagonals = []
    for block, curvature, coupling in zip(blocks, curvatures, couplings, strict=True):
        own = isinstance(block.operator, OwnMetric)
        both = coupling if own else coupling + jnp.maximum(curvature, 0) / balance
        diagonals.append(Diagonals(curvature, coupling, jnp.where(both > 0, both, 1)))
    count = len(form.x.shapes)
    return Scaling(rows, (tuple(diagonals[:count]), tuple(diagonals[count:])), balance)


def equilibrate(form: Form) -> Scaling:
    """Ruiz's alternation in the 2-norm, within what the prox terms allow."""
    one = jnp.ones((), form.c.dtype)
    if form.c.size == 0 or _supported(form, jnp.ones_like(form.c)).ndim == 0:
        return measure(form, one)
    if form.x.grid is not None:
        return measure(form, _block_weights(form))
    blocks = form.blocks(form.x) + form.blocks(form.y)
    # A slack's own scale absorbs any row weight, so only the other blocks have a say.
    deciding = [i for i, block in enumerate(blocks) if block.operator.diagonal is None] or [0]

    def row_weights(columns: list[Array]) -> Array:
        squares = sum(_row_squares(blocks[i], columns[i]) for i in deciding)
        weights = _supported(form, ratio(1, squares))
        weights = weights / geometric_mean(weights)
        return jnp.where(weights > 0, weights, 1)

    def one_pass(carry: tuple[Scaling, Array, int]) -> tuple[Scaling, Array, int]:
        scaling, _, count = carry
        rows = row_weights([*scaling.columns[0], *scaling.columns[1]])
        moved = maxima(abs(jnp.log(rows / scaling.rows)))[0]
        return measure(form, rows, scaling), (moved > SETTLED), count + 1

    # Starting from unit columns makes the result independent of how the rows came scaled.
    units = [Diagonals(block.curvature_diagonal(), *[block.zeros + 1] * 2) for block in blocks]
    count = len(form.x.shapes)
    first = Scaling(jnp.ones_like(form.c), (tuple(units[:count]), tuple(units[count:])), one)
    return jax.lax.while_loop(
        lambda carry: (carry[1] | (carry[2] < 2)) & (carry[2] < MOST_PASSES),
        one_pass,
        (first, jnp.asarray(True), 0),
    )[0]


def for_products(form: Form, scaling: Scaling) -> Scaling:
    """The weights and the diagonals that suit linearised steps.

    Ruiz's passes bring the large entries near 1. A last one, by sums as in Pock and Chambolle's
    preconditioner, brings the norm near 1. A sum of sizes is one of squares of their roots.
    """
    blocks = [b for side in form.sides for b in form.blocks(side) if b.operator.diagonal is None]
    hessians = [b.operator.Q for b in blocks if isinstance(b.operator, OwnMetric)]
    blocks = [b for b in blocks if not isinstance(b.operator, OwnMetric)]
    ones = jnp.ones_like(form.c)
    if not blocks:
        return scaling

    def sums_of(power: int, rows: Array, columns: list[Array]) -> list[Array]:
        """Those of the scaled entries' sizes to this power, by rows and by columns."""
        rows, columns = rows**power, [own**power for own in columns]
        maps = [block.operator if power == 2 else _rooted(block.operator) for block in blocks]
        across = total(A.row_squares(own) for A, own in zip(maps, columns, strict=True))
        for Q in hessians:  # Its rows and columns are both the form's rows.
            size = geometric_mean(Q.main_diagonal(ones))
            across += (Q if power == 2 else _rooted(Q)).row_squares(rows) / size**power
        down = (own * A.column_squares(rows) for A, own in zip(maps, columns, strict=True))
        return [rows * across, *down]

    def divided(factors: list[Array], sizes: list[Array]) -> list[Array]:
        rows, *columns = (ratio(f * f, size, f * f) for f, size in zip(factors, sizes, strict=True))
        pairs = zip(blocks, columns, strict=True)
        columns = [1 / b.prox.supported_metric(1 / own, jnp.mean) + b.zeros for b, own in pairs]
        return [jnp.sqrt(own) for own in (_supported(form, rows) * ones, *columns)]

    def one_pass(number: Array, factors: list[Array]) -> list[Array]:
        squares, sizes = (sums_of(power, factors[0], factors[1:]) for power in (2, 1))
        across, *down = map(ratio, squares, sizes)
        # The first only tames rows in wild units, which would else pass them on to the columns.
        usual = geometric_mean(across)
        excess = across / jnp.clip(across, usual / TAME, usual * TAME)
        down = [jnp.where(number == 0, 1, own) for own in down]
        return divided(factors, [jnp.where(number == 0, excess**2, across), *down])

    factors = jax.lax.fori_loop(0, RUIZ_PASSES, one_pass, [ones, *(b.zeros + 1 for b in blocks)])
    rows, *columns = divided(factors, sums_of(1, factors[0], factors[1:]))
    mean = geometric_mean(rows)
    shapes = {
        (id(b.side), b.index): (own * mean) ** -2 for b, own in zip(blocks, columns, strict=True)
    }
    found = measure(form, _supported(form, (rows / mean) ** 2), scaling)
    x, y = (
        tuple(
            dataclasses.replace(own, coupling=shapes.get((id(side), index), own.coupling))
            for index, own in enumerate(diagonals)
        )
        for side, diagonals in zip(form.sides, found.diagonals, strict=True)
    )
    return dataclasses.replace(found, diagonals=(x, y))


def _rooted(operator: Operator) -> Operator:
    return jax.tree.map(lambda a: jnp.sqrt(abs(a)) if a.dtype.kind == "f" else a, operator)


def boost_equalities(form: Form, rows: Data) -> Data:
    """A far larger penalty on rows whose slack cannot move. It suits exact x-steps only."""
    equality_rows = form.y.prox.equality_rows() if form.y.is_slack else False
    if equality_rows is False or jnp.ndim(rows) == 0:
        return rows
    # A row counts only if the whole batch pins it, which keeps the factorisation shared.
    everywhere = ~any_member(~jnp.broadcast_to(equality_rows, rows.shape))
    boost = EQUALITY_BOOST if rows.dtype == jnp.float64 else 10.0
    return jnp.where(everywhere, boost * rows, rows)


def _block_weights(form: Form) -> Array:
    """Row weights that keep a grid's subproblem diagonal: one for each operator of a stack."""
    A, ones = form.x.operators[0], jnp.ones(form.x.shapes[0], form.c.dtype)
    if not isinstance(A, Stack):
        return jnp.ones((), form.c.dtype)
    weights = [ratio(1, jnp.mean(part.row_squares(ones)), 1) for part in A.parts]
    mean = math.prod(w ** (height / A.rows) for w, height in zip(weights, A.heights, strict=True))
    return jnp.concatenate([jnp.full(n, w / mean) for w, n in zip(weights, A.heights, strict=True)])


def _row_squares(block: Block, columns: Array) -> Array:
    return block.operator.row_squares(
        1 / block.prox.supported_metric(columns, jnp.mean) + block.zeros
    )


def _supported(form: Form, weights: Array) -> Array:
    """The nearest row weights under which a prox that meets the rows directly stays exact."""
    for side in form.sides:
        if side.operators and side.operators[0].diagonal is not None:
            squares = side.operators[0].diagonal ** 2
            even = side.prox.supported_metric(weights * squares, _harmonic_mean)
            weights = weights if side.prox.separable else ratio(even, squares, 1)
    return weights


def _harmonic_mean(values: Array) -> Array:
    """Over the positive entries. Of row weights, it normalises the rows' mean square."""
    return ratio(jnp.sum(values > 0, dtype=values.dtype), jnp.sum(ratio(1, values)))
