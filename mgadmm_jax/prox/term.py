"""What the solver asks of p and q. A new term needs only `value` and `kernel`."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import as_array, data_shape
from ..base.pytrees import Array, Data, Shape, Tree, epsilon, full_precision, inner, norm, pytree
from ..base.reader import Reader
from ..base.tangents import symmetric_jacobian
from ..operators.spectrum import probe
from .algebra import Statement
from .curvature import Curvature

Reduction = Callable[[Array], Array]


@dataclasses.dataclass(frozen=True)
class Breakpoints:
    """A term that is linear on either side of one kink in each entry, within bounds."""

    kink: tuple[Data, Data, Data] | None = None  # its place, and the slopes to its left and right
    bounds: tuple[Data, Data] | None = None


class ProxTerm(Statement, abc.ABC):
    """A closed proper convex function with a proximal map."""

    # What is known of it before it is read. Each is a bool, or a property that gives one.
    finite: Any = False  # everywhere
    absolute: Any = False  # It depends on the entries' magnitudes alone, so its prox keeps signs.
    conical: Any = False  # A sum over the entries, each linear on both sides of a minimum at zero.
    is_box: Any = False  # `bounds` will know its bounds.
    polyhedral: Any = False  # Its prox acts on each entry alone, and is piecewise linear.
    falls_slowly: Any = False  # It may be a linear function plus one like -log x.

    @property
    def separable(self) -> bool:
        """Whether the prox takes a step for each entry."""
        return self.polyhedral

    @property
    def entrywise(self) -> bool:
        """Whether the prox is known to act on each entry alone, with a diagonal Jacobian."""
        return self.polyhedral

    @full_precision
    def __call__(self, x: Data) -> Array:
        """The value at x, which is infinite outside the domain."""
        given = as_array("the argument", x, real=not self.absolute)
        term, point = self._standalone(abs(given) if self.absolute else given)
        return jnp.where(term.contains(point), term.value(point), jnp.inf)

    def prox(self, v: Data, step: Data = 1.0) -> Array:
        """The minimiser of term(x) + |x - v|^2 / (2 step)."""
        if self.absolute and np.iscomplexobj(given := as_array("the argument", v, real=False)):
            return jnp.sign(given) * self.prox(abs(given), step)
        term, point = self._standalone(v)
        if np.ndim(step) and not self.separable:
            raise ValueError(f"step must be a scalar: {type(self).__name__} is not separable")
        return _jitted_kernel(term, point, jnp.asarray(step, point.dtype))

    @abc.abstractmethod
    def kernel(self, v: Array, step: Array) -> Array:
        """The proximal map, once the term is read."""

    @abc.abstractmethod
    def value(self, x: Array) -> Array:
        """The value at a point of the domain."""

    def kernel_near(self, v: Array, step: Array, last: Tree) -> tuple[Array, Tree]:
        """The prox or an estimate, from the `Subspace`s that the last call gave, and the new ones.

        With None for those it is exact. A term without a large matrix has none.
        """
        return self.kernel(v, step), None

    def curvature(self, v: Array, step: Array) -> Curvature:
        """The Hessian of the Moreau envelope at v. By default, an estimate of its diagonal."""
        times = symmetric_jacobian(lambda u: (u - self.kernel(u, step)) / step, v)[1]
        if self.separable:
            diagonal = times(jnp.ones_like(v))
        else:
            sample = probe(v)
            diagonal = jnp.full_like(v, inner(sample, times(sample)) / inner(sample, sample))
        return Curvature(jnp.clip(diagonal, 0, 1 / step), exact=self.entrywise)

    def normal_parts(self, v: Array, rows: Array) -> Array | None:
        """(I - J) rows for a projection's Jacobian J, if that beats a product for each column."""
        return None

    def contains(self, x: Array) -> Data:
        """Whether x is in the domain, up to rounding."""
        return True

    def cost(self, x: Array, subgradient: Array) -> Array:
        """The value at a result of the prox, which comes with a subgradient."""
        return self.value(x)

    def conjugate_value(self, v: Array) -> Array:
        """sup_x <v, x> - term(x)."""
        raise TypeError(f"the conjugate of {type(self).__name__} has a prox but no known value")

    def checked(self, reader: Reader, name: str, shape: Shape) -> "ProxTerm":
        """This term with its data read. By default every field is a non-negative weight."""
        fits = shape if self.separable else ()
        weights = {
            field.name: reader.weight(f"{name}.{field.name}", getattr(self, field.name), fits)
            for field in dataclasses.fields(self)  # type: ignore[arg-type]
        }
        return type(self)(**weights)

    def variable_shape(self) -> Shape | None:
        """The shape of the variable, if the term's own data shows it."""
        fields = [getattr(self, f.name) for f in dataclasses.fields(self)]  # type: ignore[arg-type]
        shapes = [data_shape(field) for field in fields if field is not None]
        return max(shapes, key=len, default=()) or None

    def supported_metric(self, weights: Array, reduce: Reduction) -> Array:
        """`weights`, reduced to one number over each set of entries that must share a step."""
        return weights if self.separable or weights.ndim == 0 else reduce(weights)

    def decompositions(self, shape: Shape) -> list[tuple[int, int]]:
        """The longer and the shorter side of each matrix that the prox decomposes, for its cost."""
        return []

    def bounds(self, like: Array) -> tuple[Data, Data] | None:
        """The lower and upper bounds, if the term is the indicator of a box."""
        return None

    def breakpoints(self, like: Array) -> Breakpoints | None:
        """What an interior-point method needs to know, if the term is of that kind."""
        bounds = self.bounds(like)
        return bounds and Breakpoints(bounds=bounds)

    def equality_rows(self) -> Data:
        """Which entries can take only one value."""
        return False

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        """A nearby direction d in which the domain is bounded, and sup <d, x> over the domain.

        Zero is right for any term; it only means that infeasibility goes undetected.
        """
        return jnp.zeros_like(direction), 0.0

    def recession(self, direction: Array) -> tuple[Array, Data]:
        """A nearby direction along which the term grows at most linearly, and that slope.

        Zero is right for any term; it only means that unboundedness goes undetected.
        """
        return jnp.zeros_like(direction), 0.0

    def _standalone(self, x: Data) -> tuple["ProxTerm", Array]:
        point = jnp.asarray(as_array("the argument", x))
        point = point if jnp.issubdtype(point.dtype, jnp.floating) else point.astype(float)
        reader = Reader()
        term = self.checked(reader, type(self).__name__, point.shape)
        return reader.cast(term, np.dtype(point.dtype)), point


@jax.jit
@full_precision
def _jitted_kernel(term: ProxTerm, v: Array, step: Array) -> Array:
    return term.kernel(v, step)


def coincide(a: Array, b: Array) -> Array:
    """Whether two points are equal up to rounding."""
    return norm(a - b) <= 1000 * epsilon(a) * (1 + norm(b))


class Norm(ProxTerm):
    """A finite, positively homogeneous term."""

    finite = True

    def conjugate_value(self, v: Array) -> Array:
        return jnp.where(coincide(v - self.kernel(v, jnp.ones((), v.dtype)), v), 0, jnp.inf)

    def recession(self, direction: Array) -> tuple[Array, Data]:
        return direction, self.value(direction)


class Indicator(ProxTerm):
    """Zero on a closed convex set and infinite outside it."""

    @abc.abstractmethod
    def project(self, v: Array) -> Array:
        """The nearest point of the set."""

    def kernel(self, v: Array, step: Array) -> Array:
        return self.project(v)

    def value(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def contains(self, x: Array) -> Data:
        return coincide(self.project(x), x)

    def conjugate_value(self, v: Array) -> Array:
        nearest, support = self.domain_support(v)
        return jnp.where(coincide(nearest, v), support, jnp.inf)


class Cone(Indicator):
    """The indicator of a closed convex cone."""

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        return direction - self.project(direction), 0.0

    def recession(self, direction: Array) -> tuple[Array, Data]:
        return self.project(direction), 0.0


@pytree
class Zero(Norm):
    """The term that is missing."""

    polyhedral = True
    absolute = True

    def breakpoints(self, like: Array) -> Breakpoints:
        return Breakpoints(bounds=(-np.inf, np.inf))

    def kernel(self, v: Array, step: Array) -> Array:
        return v

    def value(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)
