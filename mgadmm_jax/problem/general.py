"""`Problem`: (1) stated directly."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..base.arrays import data_shape, is_traced
from ..base.pickling import HoldsFunctions
from ..base.pytrees import Data, Shape, Tree, pytree, static
from ..base.reader import Reader
from ..operators.matrices import Matrix
from ..operators.operator import Operator
from ..operators.structured import NoRows, as_shape, image_shape, read_operator
from ..prox.algebra import as_term
from ..prox.custom import read_prox
from ..prox.shifted import absorbed
from ..smooth.placement import PerBlock, block_shapes, split_off_constraint
from ..smooth.term import Sum, read_smooth
from .checked import CheckedProblem
from .composite.read import needs_composite, read_composite
from .form import Side
from .model import Model
from .split import split_if_quicker
from .structure import has_few_rows, read_structure, with_separability


@pytree
class Problem(HoldsFunctions, Model):
    """minimise p(x) + f(x) + q(y) + g(y) subject to A x + B y = c.

    Args:
        f, g: smooth convex terms: JAX callables, terms from `smooth`, or sums of them.
        p, q: terms from `prox`, each perhaps times a factor or `.of` an affine map, or sums of
            those. For a pytree x, p may be a tree of them, in which leaves may be missing.
        A, B: matrices, scalars or `operators`. A tuple makes the variable a tuple of blocks: the
            prox term then acts on the first, and the smooth term takes them all.
        c: the right-hand side, of the shape of A x.
        x_shape: the shape of x, or one shape for each block, if the data does not show it.
        x0: the start, which also gives x its shape, or its tree, and makes it complex if it is.

    A missing term is zero. With `g` or `q` there is a y and `B` is required; a missing `A` is then
    the identity and a missing `c` zero. With `A` and `c` alone the constraint is A x = c. With only
    `f` and `p` there is none. The solution is a `Point`. In a certificate, `multiplier` is a ray of
    z and `direction` is a `Point` with a ray of x and y.

    >>> import jax.numpy as jnp
    >>> import mgadmm_jax as mg
    >>> lasso = Problem(f=mg.smooth.LeastSquares(np.eye(2), [3.0, 0.5]), p=mg.prox.L1(1.0))
    >>> mg.solve(lasso).solution.x.round(4).tolist()
    [2.0, 0.0]
    >>> fused = Problem(f=mg.smooth.LeastSquares(1, [3.0, 1.0]), p=mg.prox.L1(2.0).of(jnp.diff))
    >>> mg.solve(fused).solution.x.round(4).tolist()
    [2.0, 2.0]
    """

    f: Any = None
    p: Any = None
    A: Data = None
    g: Any = None
    q: Any = None
    B: Data = None
    c: Data = None
    x_shape: Any = static(default=None)
    x0: Tree = dataclasses.field(default=None)

    def __post_init__(self) -> None:
        if isinstance(self.x_shape, list):
            object.__setattr__(self, "x_shape", tuple(self.x_shape))

    def checked(self, reader: Reader) -> Model:
        has_y, constrained = self._structure()
        if needs_composite(self):
            return read_composite(reader, self)
        x0 = None if self.x0 is None else reader.array("x0", self.x0)
        A = _read_operators(reader, "A", 1.0 if self.A is None else self.A)
        B = _read_operators(reader, "B", self.B) if has_y else {}
        f, f_image = split_off_constraint(self.f)
        g, g_image = split_off_constraint(self.g)
        given = self.given_shapes(None if x0 is None else [x0.shape])
        x_hints = given or _shape_hints(self.f, "p", self.p, len(A))
        y_hints = _shape_hints(self.g, "q", self.q, len(B)) if has_y else []
        image = self._constraint_shape({**A, **B}, x_hints + y_hints)
        x_shapes = _shapes(A, x_hints, image, forced=bool(given))
        if not constrained:
            image, A = (0,), {"A": NoRows(x_shapes[0])}

        def read_side(names: str, operators: dict, shapes: list[Shape], terms: tuple) -> Side:
            prox, own, of_image = terms
            tupled = isinstance(getattr(self, names[2]), tuple)
            smooth = read_smooth(reader, names[0], _alone(own), shapes if tupled else shapes[0])
            return Side(
                tuple(operators.values()),
                tuple(shapes),
                read_prox(reader, names[1], prox, shapes[0]),
                smooth if tupled else PerBlock((smooth,)),
                of_image.checked(reader, names[0], image),
            )

        x = read_side("fpA", A, x_shapes, (self.p, f, f_image))
        if not constrained and (split := split_if_quicker(reader, x, x0)):
            return split
        y = Side()
        if has_y:
            y = read_side("gqB", B, _shapes(B, y_hints, image), (self.q, g, g_image))
        c = reader.array(
            "c", 0.0 if self.c is None else self.c, image, broadcast=True, finite=False
        )
        tupled = isinstance(self.A, tuple), isinstance(self.B, tuple)
        shift = None
        if y.shapes and y.is_bare and not is_traced(y):
            term, c, shift = absorbed(y.prox, c, y.operators[0].diagonal, image)
            y = dataclasses.replace(y, prox=term)
        c = reader.array("c", c, sets_precision=False)
        even = not y.shapes or (y.is_slack and not np.ndim(y.operators[0].diagonal))
        if even and not tupled[0]:
            x = read_structure(reader, x)
            y = with_separability(y) if y.shapes and has_few_rows(x, reader.profile) else y
        return CheckedProblem(x, y, c, shift, x0, image, tupled, constrained)

    def _structure(self) -> tuple[bool, bool]:
        """Whether there is a y, and whether there is a constraint. No default hides a mistake."""
        has_y = self.g is not None or self.q is not None
        if has_y and self.B is None:
            raise ValueError("B is required with g or q; B=-1 means y = A x")
        if not has_y and self.B is not None:
            raise ValueError("B is given without g or q, so the constraint would bind nothing")
        if not has_y and (self.A is None) != (self.c is None):
            given, missing = ("A", "c") if self.c is None else ("c", "A")
            raise ValueError(f"{given} is given without {missing}; A x = c needs both")
        constrained = has_y or self.A is not None
        if not constrained and split_off_constraint(self.f)[1].terms:
            raise ValueError("f holds an OfConstraint term, but there is no constraint")
        return has_y, constrained

    def given_shapes(self, of_start: list[Shape] | None = None) -> list[Any]:
        """The shapes of the blocks of x, if `x_shape` or the start gives them."""
        if self.x_shape is None:
            return of_start or []
        count = len(self.A) if isinstance(self.A, tuple) else None
        if count is not None and (np.isscalar(self.x_shape) or len(self.x_shape) != count):
            raise ValueError(f"x_shape needs one shape for each of the {count} blocks of A")
        shapes = [as_shape(shape) for shape in (self.x_shape if count else [self.x_shape])]
        if of_start is not None and of_start != shapes:
            raise ValueError(f"x_shape is {self.x_shape}, but x0 has the shapes {of_start}")
        return shapes

    def _constraint_shape(self, operators: dict[str, Operator], hints: list) -> Shape:
        pairs = list(zip(operators.values(), hints, strict=True))
        candidates = [A.image(hint) for A, hint in pairs if hint is not None and len(hint) > 1]
        if self.c is not None and len(data_shape(self.c)) > 1:
            candidates.append(data_shape(self.c))
        domains = [(A, A.domain(None)) for A, _ in pairs] + pairs
        candidates += [A.image(shape) for A, shape in domains if shape is not None]
        if self.c is not None:
            candidates.append(data_shape(self.c) or None)
        for shape in candidates:
            if shape is not None:
                return shape
        raise ValueError("the shape of x cannot be inferred from the data; pass x_shape or x0")


def _alone(term: Sum) -> Any:
    """A sum of one term with weight 1 as that term, so that its block structure stays visible."""
    single = len(term.terms) == 1 and isinstance(term.weights[0], float) and term.weights[0] == 1
    return term.terms[0] if single and isinstance(term.terms[0], PerBlock) else term


def _read_operators(reader: Reader, name: str, value: Data) -> dict[str, Operator]:
    if isinstance(value, tuple) and not value:
        raise ValueError(f"{name} is an empty tuple; it needs at least one block")
    given = {name: value}
    if isinstance(value, tuple):
        given = {f"{name}[{index}]": part for index, part in enumerate(value)}
    return {label: read_operator(reader, label, part) for label, part in given.items()}


def _shape_hints(smooth: Any, name: str, prox: Any, count: int) -> list[Shape | None]:
    hints = block_shapes(smooth, count)
    return [hints[0] or as_term(prox, name).variable_shape(), *hints[1:]]


def _shapes(operators: dict, hints: list, image: Shape, forced: bool = False) -> list[Shape]:
    shapes = []
    for (name, A), hint in zip(operators.items(), hints, strict=True):
        shape = hint if forced else A.domain(image)
        if image_shape(name, A, shape) != image:
            rows = f"has {A.shape[0]} rows" if isinstance(A, Matrix) else f"gives {A.image(shape)}"
            raise ValueError(f"{name} {rows}, but the constraint has shape {image}")
        if math.prod(shape) == 0:
            raise ValueError(f"{name} acts on an empty variable of shape {shape}")
        shapes.append(shape)
    return shapes
