"""Conic programs in SCS's form."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.pytrees import Data, Tree, pytree, static
from ..base.reader import Reader
from ..problem.model import Model
from ..prox.cones import DualCone, PackedPSDCone, SecondOrderCone, product_of_cones
from ..prox.exponential import ExponentialCone
from ..prox.power import PowerCone
from ..prox.sets import NonNegative, Origin
from ..prox.term import Cone
from .cone_program import ConeProgram
from .quadratic_program import QuadraticProgram, are_stored

CONE_KEYS = ("z", "l", "q", "s", "ep", "ed", "p")


@pytree
class Conic(Model):
    """minimise x'Px / 2 + q'x subject to A x + s = b, with s in a product of cones.

    Args:
        P: (n, n), positive semidefinite, whole or its upper triangle, or None.
        q: (n,).
        A: (m, n), dense or sparse.
        b: (m,). In a non-negative row, inf and numbers from 1e20 up mean no bound.
        cones: SCS's dict. The rows come in this order: "z" zeros, "l" non-negative entries, a
            second-order cone for each length in "q", a PSD cone for each order in "s", "ep"
            exponential cones, "ed" of their duals, and a power cone for each exponent in "p".

    A PSD matrix is its lower triangle by columns, with the entries off the diagonal times sqrt(2).
    An exponent a in (0, 1) means x^a y^(1 - a) >= |z| on three rows, and -a means the dual of that.

    At the solution P x + q + A'dual = 0. A certificate's `multiplier` y lies in the dual cones,
    with A'y = 0 and b'y = -1. Its `direction` x has P x = 0, q'x = -1 and -A x in the cones.

    >>> import mgadmm_jax as mg
    >>> model = Conic(None, q=[1.0], A=[[-1.0], [0.0], [0.0]], b=[0, 3, 4], cones={"q": [3]})
    >>> mg.solve(model).solution.x.round(4).tolist()
    [5.0]
    """

    P: Data
    q: Data
    A: Data
    b: Data
    cones: Any = static()

    def __post_init__(self) -> None:
        if isinstance(self.cones, Mapping):  # Static structure must be hashable.
            frozen = ((str(key), _as_tuple(key, sizes)) for key, sizes in self.cones.items())
            object.__setattr__(self, "cones", tuple(sorted(frozen, key=lambda pair: pair[0])))

    def checked(self, reader: Reader) -> ConeProgram:
        program = QuadraticProgram.read(reader, self.P, self.q, self.A)
        pieces = _pieces(self.cones)
        total = sum(shape[0] for _, shape in pieces)
        if total != program.rows:
            raise ValueError(f"cones cover {total} rows, but A has {program.rows}")
        zeros, linear = (
            sum(shape[0] for cone, shape in pieces if isinstance(cone, kind))
            for kind in (Origin, NonNegative)
        )
        program = program.arranged(reader.profile, (zeros, zeros + linear))
        if program.bound_rows:
            pieces = _pieces(
                tuple((dict(self.cones) | {"l": (linear + program.rows - total,)}).items())
            )
        cones = product_of_cones(pieces) if pieces else None
        return ConeProgram.read(reader, program, self.b, cones, (zeros, zeros + linear))

    def fixed_and_vectors(self) -> tuple[Tree, Tree] | None:
        fixed = dataclasses.replace(self, q=None, b=None)
        return (fixed, (self.q, self.b)) if are_stored(self.P, self.A) else None


def _as_tuple(key: Any, sizes: Any) -> tuple:
    try:
        return tuple(np.ravel(sizes).tolist())
    except ValueError:
        raise ValueError(f"cones[{key!r}] must be a number or a flat list of them") from None


def _pieces(cones: Any) -> list[tuple[Any, tuple[int]]]:
    if not isinstance(cones, tuple):
        raise TypeError(f"cones must be a dict with keys among {CONE_KEYS}")
    sizes: dict[str, list[int]] = {key: [] for key in CONE_KEYS}
    for key, given in cones:
        if key == "p" or not any(given):
            continue
        if key not in sizes:
            raise ValueError(f"cones has the key {key!r}; only {CONE_KEYS} are supported")
        if any(not isinstance(size, int | float) or size < 0 or size % 1 for size in given):
            raise ValueError(f"cones[{key!r}] must hold non-negative integers")
        sizes[key] = [int(size) for size in given if size]
    exponents = dict(cones).get("p", ())
    return [
        *((Origin(), (size,)) for size in sizes["z"]),
        *((NonNegative(), (size,)) for size in sizes["l"]),
        *((SecondOrderCone(), (size,)) for size in sizes["q"]),
        *((PackedPSDCone(order), (order * (order + 1) // 2,)) for order in sizes["s"]),
        *[(ExponentialCone(), (3,))] * sum(sizes["ep"]),
        *[(DualCone(ExponentialCone()), (3,))] * sum(sizes["ed"]),
        *((_power_cone(a), (3,)) for a in exponents if any(exponents)),
    ]


def _power_cone(exponent: Any) -> Cone:
    if not (isinstance(exponent, float) and 0 < abs(exponent) < 1):
        raise ValueError(f"cones['p'] must hold exponents with 0 < |a| < 1, not {exponent!r}")
    return PowerCone(exponent) if exponent > 0 else DualCone(PowerCone(-exponent))
