"""Reading f or g on a view."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax

from ...base.arrays import holds_complex
from ...base.pytrees import Tree
from ...base.reader import Reader
from ...operators.functions import Function as LinearFunction
from ...smooth.function import Function
from ...smooth.likelihoods import Multinomial
from ...smooth.losses import LeastSquares, Loss, read_weights
from ...smooth.placement import OfConstraint, OnWindow, PerBlock
from ...smooth.quadratic import Linear, Quadratic
from ...smooth.term import SmoothTerm, Sum, as_smooth_term
from .maps import one_array, read_constant, read_map
from .slots import Slot, branches, laid_out, span, unpacked


def read_smooth_on(reader: Reader, name: str, term: Any, view: Tree, size: int) -> SmoothTerm:
    """The term of this view, as one of the whole vector."""
    if isinstance(term, PerBlock | Mapping):
        pairs = branches(name, term.terms if isinstance(term, PerBlock) else term, view)
        terms = tuple(read_smooth_on(reader, *branch, size) for branch in pairs)
        return Sum(terms, (reader.weight(name, 1.0),) * len(terms))
    term = as_smooth_term(term, name)
    if isinstance(term, Sum):
        return Sum(
            tuple(read_smooth_on(reader, name, part, view, size) for part in term.terms),
            tuple(reader.weight(f"a weight in {name}", weight) for weight in term.weights),
        )
    if isinstance(term, OfConstraint):
        raise TypeError(
            f"{name}: OfConstraint cannot stand beside .of, a split sum, a pytree or complex "
            "numbers; give the term its own matrix"
        )
    whole = span(view)
    if isinstance(view, Slot) and not (view.complex or _needs_a_map(term)):
        shape, read = view.shape, term.checked(reader, name, view.shape)
    else:
        shape, read = whole.shape, _on_vector(reader, name, term, laid_out(view))
    return read if shape == (size,) else OnWindow(read, whole.start, shape)


def _needs_a_map(term: SmoothTerm) -> bool:
    return isinstance(term, Loss) and (
        holds_complex(term) or callable(term.F) or isinstance(term.F, LinearFunction)
    )


def _on_vector(reader: Reader, name: str, term: Any, view: Tree) -> SmoothTerm:
    (size,) = span(view).shape
    if isinstance(term, Loss):
        term = _loss(reader, name, term, view)
    elif isinstance(term, Linear | Quadratic):
        term = _quadratic(reader, name, term, view)
    elif isinstance(term, Function):
        fn = term.fn
        term = Function(
            lambda vector, *args: fn(unpacked(view, vector), *args),
            *term.args,
            majorizer=term.majorizer,
        )
    elif hasattr(term, "as_function"):
        return _on_vector(reader, name, term.as_function(reader, name), view)
    else:
        raise TypeError(f"{name}: {type(term).__name__} acts on one real array; use a function")
    return term.checked(reader, name, (size,))


def _loss(reader: Reader, name: str, term: Loss, view: Tree) -> SmoothTerm:
    """With F x as a real vector, and all that stands beside it laid out alike."""
    F = read_map(reader, f"{name}.F", term.F, view, span(view).size)
    image, fields = F.image, {"F": F.operator}
    if image.complex and not isinstance(term, LeastSquares):
        raise TypeError(f"{name}: {type(term).__name__} has no meaning for complex numbers")
    constants = [term.target_name] * (not isinstance(term, Multinomial))
    for field in constants + ["offset"] * (term.offset is not None):
        fields[field] = read_constant(reader, f"{name}.{field}", getattr(term, field), image)
    if term.weights is not None:
        weights = read_weights(reader, f"{name}.weights", term.weights, image.shape)
        fields["weights"] = image.spread(weights[..., None] if image.complex else weights)
    return dataclasses.replace(term, **fields)  # type: ignore[type-var]


def _quadratic(reader: Reader, name: str, term: Any, view: Tree) -> SmoothTerm:
    if not isinstance(view, Slot):
        if term.variable_shape() is not None or any(s.complex for s in jax.tree.leaves(view)):
            one_array(name, view)
        return term
    q = read_constant(reader, f"{name}.q", term.q, view)
    if isinstance(term, Linear):
        return Linear(q)
    return Quadratic(read_map(reader, f"{name}.Q", term.Q, view, view.size).operator, q)
