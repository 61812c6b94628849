"""f + p as f(x) + p(y) with x = y, where each has an exact step and their sum has not."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Data, nodes_of, pytree, ratio
from ..base.reader import Reader
from ..operators.grids import Filter, Gradient
from ..operators.structured import Diagonal, Identity
from ..prox.spectral import NuclearNorm
from ..prox.term import Zero
from ..prox.wrappers import Scaled
from ..smooth.losses import Loss
from ..smooth.parts import summands_of
from .checked import CheckedProblem
from .domain import has_a_barrier, inside
from .form import Form, Side, slack
from .model import Certificate, Coordinates, Quality
from .point import Point
from .regression import Regression
from .state import State
from .structure import has_exact_step, with_structure

# The usual singular value of the nuclear norm's subgradient, over its weight.
SUBGRADIENT = 0.5


def split_if_quicker(reader: Reader, side: Side, x0: Data) -> "SplitProblem | None":
    """The split of a problem that has f and p alone, or None if a linearised step is as good.

    That step crawls where f is flat along some directions. With entrywise kinks and a matrix,
    Newton's method soon ends such a run. Beside eigenvalues or a convolution it does not.
    """
    (shape,), p = side.shapes, side.prox
    if isinstance(p, Zero) or not side.traits.quadratic or side.traits.flat or Regression.of(side):
        return None
    if side.traits.diagonal and (p.separable or _is_uniform(side)):
        return None
    spectral = bool(p.decompositions(shape))
    if not (spectral or nodes_of(side.smooth, Gradient | Filter)):
        return None
    alone = dataclasses.replace(side, operators=(Identity(),), prox=Zero())
    alone = with_structure(alone, reader.profile)
    is_exact = (
        alone.grid.exact if alone.grid else spectral and has_exact_step(alone, reader.profile)
    )
    if not is_exact or alone.bounds_curvature:
        return None
    y = slack(p, jax.ShapeDtypeStruct(shape, np.float32), -1)  # type: ignore[arg-type]
    return SplitProblem(alone, y, np.zeros(()), None, x0, shape, (False, False), False)


def _low_rank_sigma(form: Form) -> jax.Array:
    """The size of the nuclear norm's subgradient over that of x. The rank then starts low."""
    (block,) = form.blocks(form.x)
    curvature, (slopes,) = block.curvature_diagonal(), form.x.gradients((block.zeros,), 0)[0]
    mean, weight = jnp.mean(curvature), form.y.prox.value(jnp.ones((1, 1), form.c.dtype))
    size = jnp.sqrt(ratio(jnp.sum(ratio(slopes**2, curvature)), mean))
    sigma = jnp.minimum(ratio(SUBGRADIENT * weight * min(form.c.shape) ** 0.5, size), mean)
    return jnp.where(sigma > 0, sigma, jnp.where(mean > 0, mean, 1))


def _is_uniform(side: Side) -> bool:
    """Whether a diagonal Hessian is known to be a multiple of the identity."""
    weights = [term.weights for term in nodes_of(side.smooth, Loss)]
    return not any(map(np.ndim, [D.entries for D in nodes_of(side.smooth, Diagonal)] + weights))


@pytree
class SplitProblem(CheckedProblem):
    """The user's x is y, which has the structure of the prox. They see no constraint."""

    objective_sign = 1

    def form(self) -> Form:
        form, p = super().form(), self.y.prox
        if not isinstance(p.term if isinstance(p, Scaled) else p, NuclearNorm):
            return form
        losses = (isinstance(term, Loss) for term, *_ in summands_of(self.x.smooth, self.image))
        return dataclasses.replace(form, sigma=_low_rank_sigma(form), always_solvable=all(losses))

    def cold_start(self, form: Form) -> Coordinates:
        x = inside(form, form.x, None if self.x0 is None else (self.x0,))
        return x, x, jnp.zeros_like(form.c)

    def start(self, form: Form, solution: Point) -> Coordinates:
        x = (solution.x,)
        return x, x, -form.x.gradients(x, solution.x)[0][0]

    def reported(self, form: Form, state: State) -> State:
        y = state.y.blocks
        return dataclasses.replace(state, x=dataclasses.replace(state.x, blocks=y, images=y))

    def solution(self, form: Form, state: State) -> Point:
        return Point(state.y.blocks[0])

    def objective(self, form: Form, state: State) -> jax.Array:
        return super().objective(form, self.reported(form, state))

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        return super().assess(form, state, of_form) if has_a_barrier(form) else of_form

    def certificate(self, form: Form, ray: Coordinates) -> Certificate:
        return Certificate(jnp.zeros(0, form.c.dtype), Point(ray[1][0]))

    def ray(self, form: Form, certificate: Certificate) -> Coordinates:
        direction = (certificate.direction.x,)
        return direction, direction, jnp.zeros_like(form.c)
