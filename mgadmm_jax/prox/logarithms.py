"""Terms with a logarithm, on x >= 0. Their slopes are unbounded, so they cannot serve as f."""

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Data, pytree, ratio
from .roots import positive_root
from .sets import NonNegative
from .term import ProxTerm

# The first guess is within 2%, and each step squares the error. The last is for derivatives.
NEWTON_STEPS = 4


class _OnOrthant(ProxTerm):
    separable = entrywise = True

    def contains(self, x: Array) -> Data:
        return jnp.all(x >= 0)

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        return NonNegative().domain_support(direction)


def _times_log(factor: Data, x: Array) -> Array:
    """factor log x, where 0 log 0 is zero and has a finite derivative."""
    return factor * jnp.log(jnp.where((factor == 0) & (x <= 0), 1, x))


def _wright_omega(a: Array) -> Array:
    """The w with w + log w = a."""
    a = jnp.maximum(a, 0.9 * np.log(jnp.finfo(a.dtype).tiny))
    rough = jax.nn.softplus(a)
    w = rough * (1 - jnp.log1p(rough) / (2 + rough))
    for _ in range(NEWTON_STEPS):
        w *= (1 + a - jnp.log(w)) / (1 + w)
    return w


@pytree
class Entropy(_OnOrthant):
    """sum_i x_i log x_i on x >= 0, the negative of Shannon's entropy, for x of any shape.

    >>> Entropy().prox([2.0]).round(4).tolist()
    [1.0]
    """

    def value(self, x: Array) -> Array:
        return jnp.sum(_times_log(x, x))

    def kernel(self, v: Array, step: Array) -> Array:
        step = jnp.maximum(step, float(jnp.finfo(v.dtype).tiny) ** 0.5)
        return step * _wright_omega(v / step - 1 - jnp.log(step))

    def conjugate_value(self, v: Array) -> Array:
        return jnp.sum(jnp.exp(v - 1))


@pytree
class Poisson(_OnOrthant):
    """sum_i x_i - counts_i log x_i on x >= 0: the negative log-likelihood of Poisson rates x.

    `counts` is non-negative, and is a scalar or has the shape of x.

    >>> Poisson([2.0, 0.0]).prox([2.0, 0.5]).tolist()
    [2.0, 0.0]
    """

    counts: Data
    falls_slowly = True

    def value(self, x: Array) -> Array:
        return jnp.sum(x - _times_log(self.counts, x))

    def kernel(self, v: Array, step: Array) -> Array:
        return positive_root(v - step, step * self.counts)

    def conjugate_value(self, v: Array) -> Array:
        best = ratio(self.counts, 1 - v)
        inside = jnp.all((v < 1) | ((v == 1) & (self.counts == 0)))
        return jnp.where(inside, jnp.sum(_times_log(self.counts, best) - self.counts), jnp.inf)

    def recession(self, direction: Array) -> tuple[Array, Data]:
        rising = jnp.maximum(direction, 0)
        return rising, jnp.sum(rising)
