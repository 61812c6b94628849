"""Base classes for terms, operators and models of your own.

A subclass is a frozen dataclass and a pytree. Its fields are data, which may be batched and
differentiated, unless they are declared `static()`.
"""

import abc
import dataclasses
from typing import Any, ClassVar, dataclass_transform

import jax
import jax.numpy as jnp

from .base.pytrees import Array, Shape, pytree, static
from .base.reader import Reader
from .base.tracing import Pending
from .operators import functions, operator, structured
from .problem import model
from .problem.general import Problem
from .prox import term as prox_term
from .prox.custom import Custom
from .smooth import function
from .smooth import term as smooth_term

__all__ = ["Model", "Operator", "ProxTerm", "SmoothTerm", "static"]


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class _Extension:
    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        pytree(cls)


def _read_fields(owner: Any, reader: Reader, name: str) -> Any:
    """A copy of `owner` with each data field as a finite array."""
    read = {
        field.name: reader.array(f"{name}.{field.name}", getattr(owner, field.name))
        for field in dataclasses.fields(owner)
        if not field.metadata.get("static") and getattr(owner, field.name) is not None
    }
    return dataclasses.replace(owner, **read)


class ProxTerm(_Extension, prox_term.ProxTerm):
    """A term for p or q. Write `value(x)`, and `kernel(v, step)` for its proximal map.

    Set `separable = True` if `kernel` takes a step for each entry, and `polyhedral = True` if it
    also acts on each entry alone and is piecewise linear, which makes Newton's steps cheaper.

    >>> class Ridge(ProxTerm):
    ...     centre: jax.Array
    ...     def value(self, x): return jnp.sum((x - self.centre) ** 2) / 2
    ...     def kernel(self, v, step): return (v + step * self.centre) / (1 + step)
    >>> Ridge([-1.0]).prox([3.0]).tolist()
    [1.0]
    """

    def checked(self, reader: Reader, name: str, shape: Shape) -> prox_term.ProxTerm:
        """Traced afresh at each solve, since its methods may read values from outside."""
        read = _read_fields(self, reader, name)

        def traced(method: str) -> Pending | None:
            if getattr(type(self), method) is getattr(ProxTerm, method):
                return None
            return Pending(
                lambda d: jnp.append(*getattr(read, method)(d)).astype(d.dtype), (shape,)
            )

        term: Any = Custom(read.value, read.kernel, self.separable).checked(reader, name, shape)
        return dataclasses.replace(
            term,
            piecewise_linear=self.polyhedral,
            support_of=traced("domain_support"),
            recession_of=traced("recession"),
        )

    def variable_shape(self) -> None:
        return None


class SmoothTerm(_Extension, smooth_term.SmoothTerm):
    """A term for f or g. Write `value(x)`, and if you know one, `majorizer()`.

    >>> class LogCosh(SmoothTerm):
    ...     centre: jax.Array
    ...     def value(self, x): return jnp.sum(jnp.log(jnp.cosh(x - self.centre)))
    ...     def majorizer(self): return 1.0
    >>> float(LogCosh([2.0])([2.0]))
    0.0
    """

    takes_blocks: ClassVar[bool] = True

    def majorizer(self) -> Any:
        """A scalar, matrix or operator that bounds the Hessian, as for `smooth.Function`."""
        return None

    @property
    def traits(self) -> smooth_term.Traits:
        return function.Function.traits

    def as_function(self, reader: Reader, name: str) -> function.Function:
        read = _read_fields(self, reader, name)
        return function.Function(read.value, majorizer=read.majorizer())

    def checked(self, reader: Reader, name: str, layout: Any) -> smooth_term.SmoothTerm:
        return self.as_function(reader, name).checked(reader, name, layout)


class Operator(_Extension, operator.Operator):
    """A linear map. Write `apply(x)` and give an `input_shape`, as a static field or a property.

    The adjoint comes from JAX. Write `adjoint(y)` too if JAX cannot transpose `apply`.

    >>> class Reverse(Operator):
    ...     input_shape: tuple = static()
    ...     def apply(self, x): return x[::-1]
    >>> Reverse((2,)).adjoint(jnp.array([1.0, 2.0])).tolist()
    [2.0, 1.0]
    """

    def adjoint(self, y: Array) -> Array:
        return functions.Function(self.apply, self.domain(None)).adjoint(y)

    def domain(self, image: Shape | None) -> Shape:
        return structured.as_shape(self.input_shape)  # type: ignore[attr-defined]

    def image(self, domain: Shape) -> Shape | None:
        if domain != self.domain(None):
            return None
        example = jax.ShapeDtypeStruct(domain, jnp.result_type(float))
        return jax.eval_shape(lambda x: self.apply(x), example).shape

    def checked(self, reader: Reader, name: str) -> operator.Operator:
        read = _read_fields(self, reader, name)
        domain = read.domain(None)
        if type(self).adjoint is Operator.adjoint:
            return functions.Function(read.apply, domain).checked(reader, name)
        image = read.image(domain)
        forward = Pending(lambda x: read.apply(x).astype(x.dtype), (domain,))
        backward = Pending(lambda y: read.adjoint(y).astype(y.dtype), (image,))
        return functions.MatrixFree(forward, domain, image, backward)


class Model(_Extension, model.Model, abc.ABC):
    """A family of problems. Write `problem()`, which states it as a `Problem`.

    Its solution is that problem's `Point`.

    >>> import mgadmm_jax as mg
    >>> class Isotonic(Model):
    ...     values: jax.Array
    ...     def problem(self):
    ...         fit = mg.smooth.LeastSquares(1, self.values)
    ...         return mg.Problem(f=fit, p=mg.prox.NonNegative().of(jnp.diff))
    >>> mg.solve(Isotonic([3.0, 1.0, 4.0])).solution.x.round(3).tolist()
    [2.0, 2.0, 4.0]
    """

    @abc.abstractmethod
    def problem(self) -> Problem:
        """The statement, from the fields as checked arrays."""

    def checked(self, reader: Reader) -> model.Model:
        return _read_fields(self, reader, type(self).__name__).problem().checked(reader)
