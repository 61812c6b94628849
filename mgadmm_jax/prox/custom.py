"""The user's own prox terms, and the reading of anything that stands for one."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from ..base.pickling import HoldsFunctions
from ..base.pytrees import Array, Data, Shape, pytree, static
from ..base.reader import Reader
from ..base.tracing import Pending
from .algebra import as_term
from .term import ProxTerm, Zero


@pytree
class _TracedTerm(ProxTerm):
    """A `Custom` term once read. Its callables are leaves, so what they capture becomes data."""

    value_of: Any
    prox_of: Any
    shape: Shape = static()
    elementwise: bool = static()
    piecewise_linear: bool = static(default=False)
    # Where they are known: for a direction, the entries of the nearby one and then the number.
    support_of: Any = None
    recession_of: Any = None
    polyhedral = property(lambda self: self.piecewise_linear)
    falls_slowly = property(lambda self: not self.piecewise_linear)

    @property
    def separable(self) -> bool:
        return self.elementwise

    def value(self, x: Array) -> Array:
        return self.value_of(x)

    def cost(self, x: Array, subgradient: Array) -> Array:
        # An indicator may reject its own projection by a rounding error.
        value = self.value(x)
        return jnp.where(jnp.isposinf(value), 0, value)

    def kernel(self, v: Array, step: Array) -> Array:
        step = jnp.broadcast_to(step, self.shape) if self.elementwise else jnp.mean(step)
        return self.prox_of(v, step.astype(v.dtype))

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        return self._along(self.support_of, direction)

    def recession(self, direction: Array) -> tuple[Array, Data]:
        return self._along(self.recession_of, direction)

    def _along(self, function: Any, direction: Array) -> tuple[Array, Data]:
        if function is None:
            return jnp.zeros_like(direction), 0.0
        found = function(direction)
        return found[:-1].reshape(self.shape), found[-1]


@pytree
class Custom(HoldsFunctions, ProxTerm):
    """Your own term, from its value `fn(x)` and its proximal map `prox_fn(v, step)`.

    Say `elementwise=True` if `prox_fn` takes a step for each entry; scaling can then do more.
    Any object with `__call__` and `prox` methods serves as well, with an optional attribute
    `separable`. `mgadmm_jax.check_problem` tests that the two agree.

    >>> half_square = Custom(lambda x: x @ x / 2, lambda v, step: v / (1 + step))
    >>> half_square.prox([4.0], 1.0).tolist()
    [2.0]
    """

    fn: Callable[[Array], Data] = static()
    prox_fn: Callable[[Array, Array], Array] = static()
    elementwise: bool = static(default=False)

    @property
    def separable(self) -> bool:
        return self.elementwise

    def variable_shape(self) -> None:
        return None

    def checked(self, reader: Reader, name: str, shape: Shape) -> ProxTerm:
        def prox(v: Array, step: Array) -> Array:
            x = jnp.asarray(self.prox_fn(v, step), v.dtype)
            if x.shape != shape:
                raise ValueError(f"{name}'s prox returns shape {x.shape} for v of shape {shape}")
            return x

        step_shape = shape if self.elementwise else ()
        value_of = Pending.scalar(name, self.fn, shape)
        return _TracedTerm(value_of, Pending(prox, (shape, step_shape)), shape, self.elementwise)

    def value(self, x: Array) -> Array:
        return self.fn(x)

    def kernel(self, v: Array, step: Array) -> Array:
        return self.prox_fn(v, step)


as_term.register(ProxTerm, lambda term, name: term)
as_term.register(type(None), lambda term, name: Zero())


@as_term.register(Callable)  # type: ignore[call-overload]
def _from_object(term: Any, name: str) -> ProxTerm:
    if isinstance(term, type):
        raise TypeError(f"{name} is a class; write {term.__name__}() to make a term")
    if hasattr(term, "majorize"):
        raise TypeError(f"{name} must have a prox, but is a smooth term; pass that as f or g")
    if not hasattr(term, "prox"):
        return as_term.dispatch(object)(term, name)
    return Custom(term, term.prox, bool(getattr(term, "separable", False)))


def read_prox(reader: Reader, name: str, term: Any, shape: Shape) -> ProxTerm:
    """Read anything that stands for p or q."""
    return as_term(term, name).checked(reader, name, shape)
