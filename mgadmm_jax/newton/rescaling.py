"""Newton's method on a cone program whose rows are mapped by automorphisms of their cones."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ..admm.scaling import geometric_mean
from ..admm.sizes import reach_of, typical_image
from ..base.pytrees import Array, max_norm, pytree, ratio
from ..operators.operator import AroundOperator, Operator, Triplets
from ..operators.spectrum import probe
from ..prox.automorphisms import PairMap, automorphisms_of
from ..prox.cones import ProductCone
from ..prox.shifted import Lowered
from ..prox.term import Cone
from .standard import Standard, Units

# The share of a row's typical size below which its entry is not magnified further.
NOTICEABLE = 0.03


def curved_cones(problem: Standard) -> ProductCone | None:
    """The cones of a cone program, if some of them have automorphisms."""
    cones = problem.h.cone if isinstance(problem.h, Lowered) else None
    if isinstance(cones, ProductCone) and any(map(automorphisms_of, cones.cones)):
        return cones
    return None


@pytree
class Rescaling:
    """A slack y becomes `forward` y, and a multiplier z becomes `backward`' z."""

    logs: Array  # the parameters
    forward: PairMap
    backward: PairMap

    @classmethod
    def none(cls, like: Array) -> "Rescaling":
        identity = PairMap.of(jnp.ones_like(like), jnp.zeros_like(like), np.arange(len(like)))
        return cls(jnp.zeros_like(like), identity, identity)

    @classmethod
    def of(cls, cones: ProductCone, logs: Array) -> "Rescaling":
        def maps(cone: Cone, own: Array, index: Array) -> tuple[PairMap, ...]:
            family = automorphisms_of(cone)
            found = (
                family.map(sign * own) if family else cls.none(own).forward for sign in (1, -1)
            )
            return tuple(
                dataclasses.replace(part, partner=index[0] + part.partner) for part in found
            )

        return cls(logs, *cones.each(maps, logs, jnp.arange(len(logs), dtype=np.int32)))

    def inside(self, y: Array, z: Array) -> tuple[Array, Array]:
        return self.forward.apply(y), self.backward.adjoint(z)

    def outside(self, y: Array, z: Array) -> tuple[Array, Array]:
        return self.backward.apply(y), self.forward.adjoint(z)

    def problem(self, problem: Standard) -> Standard:
        """The problem with mapped rows. Its points go through `outside` to become states."""
        form = problem.form
        x = dataclasses.replace(form.x, operators=(_Mapped(self.forward, problem.K),))
        return dataclasses.replace(
            problem, form=dataclasses.replace(form, x=x, c=self.forward.apply(form.c))
        )


def rebalanced(
    problem: Standard, units: Units, cones: ProductCone, now: Rescaling, point: tuple[Array, ...]
) -> tuple[Rescaling, Units]:
    """The rescaling that suits a point inside the present one, and units that give it size 1."""
    (u, y, z), K, c = point, problem.K, problem.form.c
    reach = reach_of(K, u, c)
    sample = typical_image(K, reach)

    def change(cone: Cone, logs: Array, s: Array, dual: Array, *terms: Array) -> Array:
        if (family := automorphisms_of(cone)) is None:
            return jnp.zeros_like(logs)
        floors = NOTICEABLE * jnp.stack(terms)
        size = max_norm(abs(s) + jnp.sum(abs(floors), axis=0))
        return family.balancing(
            logs, ratio(s, size), ratio(dual, max_norm(dual)), ratio(floors, size)
        )

    terms = now.forward.apply(sample), now.forward.apply(c)
    after = Rescaling.of(cones, now.logs + cones.each(change, now.logs, y, z, *terms))
    moved = cones.supported_metric(abs(after.logs), jnp.max) > 0
    sizes = jnp.where(moved, after.forward.apply(sample) ** 2, K.row_squares(reach**2))
    sizes = cones.supported_metric(sizes + after.forward.apply(c) ** 2, jnp.mean)
    balance = jnp.where(units.balance > 0, geometric_mean(units.curvature * reach**2), 0)
    return after, Units(ratio(1, sizes, 1), reach**-2, units.curvature, balance)


@pytree
class _Mapped(AroundOperator):
    """An operator, followed by a map of its rows."""

    rows: PairMap
    operator: Operator

    def apply(self, x: Array) -> Array:
        return self.rows.apply(self.operator.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.operator.adjoint(self.rows.adjoint(y))

    def as_array(self) -> Array | None:
        matrix = self.operator.as_array()
        return None if matrix is None else jax.vmap(self.rows.apply, 1, 1)(matrix)

    def triplets(self) -> Triplets:
        (rows, columns, values), pairs = self.operator.triplets(), self.rows
        own, other = pairs.of_sum + pairs.of_difference, pairs.of_sum - pairs.of_difference
        partners = pairs.partner[rows]
        return (
            jnp.concatenate([rows, partners]),
            jnp.concatenate([columns, columns]),
            jnp.concatenate([own[rows] * values, other[partners] * values]),
        )

    def column_squares(self, weights: Array) -> Array:
        """Mapped rows may cancel, which only a product shows."""
        kept = (self.rows.of_sum == 0.5) & (self.rows.of_difference == 0.5)
        sample = self.adjoint(jnp.where(kept, 0, jnp.sqrt(weights) * jnp.sign(probe(weights))))
        return self.operator.column_squares(kept * weights) + sample**2
