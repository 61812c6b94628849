"""Any instance of (1) as: minimise f(u) + h(y) subject to K u + B y = c, with a scalar B.

u is one vector with all blocks that have no prox term of their own to eliminate them. p acts on a
copy of x, which is one more block of rows, and so does q unless y is a slack already. Newton's
method and the derivatives see this form alone.
"""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..admm.scaling import Scaling, geometric_mean
from ..base.pytrees import Array, Blocks, Data, pytree, ratio, total
from ..base.reductions import maxima, squares, sums
from ..base.tangents import symmetric_jacobian
from ..operators.dual import OwnMetric
from ..operators.operator import Operator, Triplets
from ..operators.spectrum import probe
from ..operators.stacked import SideBySide, Stack, Window, extracted
from ..operators.structured import Diagonal, Identity, NoRows
from ..problem.form import Form, Side, side
from ..problem.model import Coordinates
from ..problem.state import State, state_at
from ..prox.calculus import SeparableSum
from ..prox.sets import Origin
from ..prox.term import ProxTerm, Zero
from ..prox.wrappers import Flattened
from ..smooth.placement import OnWindow, PerBlock
from ..smooth.quadratic import Quadratic
from ..smooth.term import SmoothTerm, Sum, Traits


@pytree
class Units:
    """The diagonal metrics in which the standard form is well scaled."""

    rows: Array
    columns: Array
    curvature: Array  # an estimate of the diagonal of f's Hessian
    balance: Array  # the penalty at which curvature and constraint weigh the same, or zero


@dataclasses.dataclass(frozen=True)
class Standard:
    """The standard form of `original`, with the maps between the two."""

    original: Form
    form: Form
    sides: tuple[Side, ...]  # those whose blocks are in u

    @classmethod
    def of(cls, original: Form) -> "Standard":
        y, c = original.y, original.c
        has_slack = y.is_bare and not np.ndim(y.operators[0].diagonal)
        sides = original.sides if y.shapes and not has_slack else (original.x,)
        B = y.operators[0] if has_slack else Identity(-1)
        K, terms, sizes = _rows(original, sides, B, y.prox if has_slack else Origin())
        h = SeparableSum(terms, sizes) if len(terms) > 1 else terms[0]
        right = jnp.pad(c.ravel(), (0, sum(sizes) - c.size))
        form = Form(_smooth_side(sides, K, h, c), side((B, right.shape, None), prox=h), right)
        return cls(original, form, sides)

    @property
    def K(self) -> Operator:
        return self.form.x.operators[0]

    @property
    def h(self) -> ProxTerm:
        return self.form.y.prox

    @property
    def B(self) -> Data:
        return self.form.y.operators[0].diagonal

    def split(self, v: Array, penalty: Array) -> tuple[Array, Array]:
        """The y and z with z = penalty (v + B y), where -B z is a subgradient of h at y."""
        target = -v / self.B
        y = self.h.kernel(target, 1 / (penalty * self.B**2)) if v.size else v
        return y, penalty * self.B * (y - target)

    def units(self, scaling: Scaling, u: Array) -> Units:
        """The units at u, where the curvature of f may be far from that of its majorizer."""
        weights, columns, curvature = scaling.rows * jnp.ones_like(self.original.c), [], []
        for one, diagonals in zip(self.sides, scaling.diagonals, strict=False):
            for A, diagonal, x in zip(
                one.operators, diagonals, self.original.zeros(one), strict=True
            ):
                metric, own = diagonal.both, diagonal.curvature
                if isinstance(A, OwnMetric):
                    own = A.Q.main_diagonal(x)
                    metric = weights * jnp.where(own > 0, own, geometric_mean(own)) ** 2
                columns.append(metric + jnp.zeros_like(x))
                curvature.append(own + jnp.zeros_like(x))
        copies = [
            jnp.exp(one.prox.supported_metric(jnp.log(columns[k]), jnp.mean)) / self.B**2
            + jnp.zeros_like(columns[k])
            for one, k in _copied(self.sides)
        ]
        curved: Any = any(b.is_curved for one in self.sides for b in self.original.blocks(one))
        curved = curved and maxima(curvature)[0] > 0
        units = Units(
            _flat([weights, *copies]), _flat(columns), _flat(curvature), curved * scaling.balance
        )
        smooth = self.form.x.smooth
        if smooth.traits.quadratic:
            return units
        sample = probe(u) * jax.lax.rsqrt(units.columns)
        image = symmetric_jacobian(jax.grad(lambda x: smooth.value((x,))), u)[1](sample)
        share = ratio(*sums(sample * image, squares(sample, units.curvature)))
        share = jnp.where((share > 0) & jnp.isfinite(share), share, 1)
        return Units(units.rows, units.columns, share * units.curvature, share * units.balance)

    def point(self, state: State) -> tuple[Array, Array, Array]:
        """u, y and z for a state of the original form."""
        variables = state.variables[: len(self.sides)]
        copied = [at for one, at in zip(self.sides, variables, strict=True) if _has_prox(one)]
        slack = state.y.blocks[0] if self._has_slack else jnp.zeros_like(state.z)
        return (
            _flat([block for at in variables for block in at.blocks]),
            _flat([slack, *(at.blocks[0] for at in copied)]),
            _flat([state.z, *(-at.subgradient / self.B for at in copied)]),
        )

    def blocks(self, u: Array) -> Blocks:
        return tuple(extracted(u, start, shape) for _, start, shape in _places(self.sides))

    def coordinates(self, u: Array, y: Array, z: Array) -> Coordinates:
        """The way back. A block with a prox term is read from its copy, which has its structure."""
        rows = self.original.c.shape
        blocks = list(self.blocks(u))
        for k, copy in self._copies(y).items():
            blocks[k] = copy
        multiplier, count = extracted(z, 0, rows), len(self.original.x.shapes)
        for k, (A, *_) in enumerate(_places(self.sides)):
            blocks[k] = -multiplier if isinstance(A, OwnMetric) else blocks[k]
        second = (extracted(y, 0, rows),) if self._has_slack else tuple(blocks[count:])
        return tuple(blocks[:count]), second, multiplier

    def ray(self, du: Array, dz: Array) -> Coordinates:
        """A direction in the original form."""
        return self.coordinates(du, -self.K.apply(du) / self.B, dz)

    def state(self, u: Array, y: Array, z: Array) -> State:
        """The state for a y and z from `split`: a solution if the two linear conditions hold."""
        state, subgradients = state_at(self.original, *self.coordinates(u, y, z)), -self.B * z
        slopes = self._copies(subgradients)
        if self._has_slack:
            slopes[len(state.x.blocks)] = extracted(subgradients, 0, state.z.shape)
        x, second = (
            dataclasses.replace(at, subgradient=slopes.get(k, at.subgradient))
            for at, k in ((state.x, 0), (state.y, len(state.x.blocks)))
        )
        return State(x, second, state.z)

    @property
    def _has_slack(self) -> bool:
        return len(self.sides) == 1 and bool(self.original.y.shapes)

    def _copies(self, rows: Array) -> dict[int, Array]:
        """The parts of a vector of rows that belong to copies, by the number of their block."""
        found, start = {}, self.original.c.size
        for one, k in _copied(self.sides):
            found[k] = extracted(rows, start, one.shapes[0])
            start += found[k].size
        return found


def _flat(parts: list[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])


def _has_prox(one: Side) -> bool:
    return not isinstance(one.prox, Zero)


def _copied(sides: tuple[Side, ...]) -> list[tuple[Side, int]]:
    """Each side with a prox term, and the number of its first block."""
    firsts = itertools.accumulate((len(one.shapes) for one in sides), initial=0)
    return [(one, k) for one, k in zip(sides, firsts, strict=False) if _has_prox(one)]


def _places(sides: tuple[Side, ...]) -> list[tuple[Operator, int, tuple]]:
    """The operator of each block, where it starts in u, and its shape."""
    pairs = [pair for one in sides for pair in zip(one.operators, one.shapes, strict=True)]
    starts = itertools.accumulate((math.prod(shape) for _, shape in pairs), initial=0)
    return [(A, start, shape) for (A, shape), start in zip(pairs, starts, strict=False)]


def _rows(
    original: Form, sides: tuple[Side, ...], B: Operator, term: ProxTerm
) -> tuple[Operator, tuple[ProxTerm, ...], tuple[int, ...]]:
    """K, and the term and the height of each block of its rows."""
    places, c = _places(sides), original.c
    size = sum(math.prod(shape) for *_, shape in places)
    blocks: list[tuple[Operator, ProxTerm, int]] = []
    if c.size:
        parts = tuple(
            Window.on(A.Q if isinstance(A, OwnMetric) else A, start, shape, size)
            for A, start, shape in places
        )
        A = parts[0] if len(parts) == 1 else SideBySide(parts, c.size, size)
        blocks.append((A, Flattened.around(term, c.shape), c.size))
    negated = Identity(-B.sign) if isinstance(B, Identity) else Diagonal(-B.diagonal)
    for one, k in _copied(sides):
        _, start, shape = places[k]
        copy = _Copy(negated, None, start, (math.prod(shape),), size)
        blocks.append((copy, Flattened.around(one.prox, shape), copy.rows))
    operators, terms, heights = zip(*blocks or [(NoRows((size,)), Origin(), 0)], strict=True)
    return operators[0] if len(blocks) < 2 else Stack(operators, heights, size), terms, heights


@pytree
class _Copy(Window):
    """A multiple of a stretch of u."""

    def triplets(self) -> Triplets:
        index = np.arange(self.rows, dtype=np.int32)
        return index, self.start + index, self.operator.diagonal * jnp.ones(self.rows, np.int8)


def _smooth_side(sides: tuple[Side, ...], K: Operator, h: ProxTerm, c: Array) -> Side:
    """A lone block keeps its structure. What it has of A x can then be a weight for each row."""
    first, size = sides[0], sum(math.prod(shape) for *_, shape in _places(sides))
    image = first.of_image
    by_rows = not image.terms or (image.traits.diagonal and image.traits.trusted and h.entrywise)
    if len(_places(sides)) > 1 or not by_rows or not isinstance(first.smooth, PerBlock):
        return side((K, (size,), _OfBlocks(tuple(map(_in_euclidean_metric, sides)))))
    (smooth,), (shape,) = first.smooth.terms, first.shapes
    return dataclasses.replace(
        first,
        operators=(K,),
        shapes=((size,),),
        prox=Zero(),
        smooth=first.smooth if shape == (size,) else PerBlock((OnWindow(smooth, 0, shape),)),
        of_image=Sum((OnWindow(image, 0, c.shape),), (1.0,)) if image.terms else image,
        guess=None,
    )


def _in_euclidean_metric(one: Side) -> Side:
    if not any(isinstance(A, OwnMetric) for A in one.operators):
        return one
    pairs = zip(one.operators, one.smooth.terms, strict=True)  # type: ignore[attr-defined]
    terms = (Quadratic(A.Q, term.q) if isinstance(A, OwnMetric) else term for A, term in pairs)
    return dataclasses.replace(one, smooth=PerBlock(tuple(terms)))


@pytree
class _OfBlocks(SmoothTerm):
    """f and g as a function of u."""

    sides: tuple[Side, ...]

    @property
    def traits(self) -> Traits:
        quadratic = all(one.traits.quadratic and not one.of_image.terms for one in self.sides)
        diagonal = all(
            one.traits.diagonal and (one.traits.trusted or one.separable) and not one.of_image.terms
            for one in self.sides
        )
        return Traits(flat=False, diagonal=diagonal, quadratic=quadratic)

    def value(self, x: Array) -> Array:
        return total(
            one.smooth_value(blocks, total(one.images(blocks)) if one.of_image.terms else None)
            for one, blocks in self._split(x)
        )

    def majorize(self, direction: Array) -> Array:
        return _flat([b for one, part in self._split(direction) for b in one.smooth.majorize(part)])

    def _split(self, u: Array) -> list[tuple[Side, Blocks]]:
        blocks = iter([extracted(u, start, shape) for _, start, shape in _places(self.sides)])
        return [(one, tuple(itertools.islice(blocks, len(one.shapes)))) for one in self.sides]
