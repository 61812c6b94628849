"""The terms p and q of (1): closed convex functions with a cheap proximal map.

`term(x)` is the value, infinite outside the domain. `term.prox(v, step)` minimises
term(x) + |x - v|^2 / (2 step). The step is a scalar, or also an array if `term.separable`.

Terms can be added, multiplied by a non-negative factor, and composed: `term.of(K, offset=b)` is
term(K x + b).
"""

from . import closed_forms  # noqa: F401
from .calculus import Conjugate, SeparableSum
from .cones import SecondOrderCone
from .custom import Custom
from .exponential import ExponentialCone
from .groups import GroupNorm
from .kinks import Hinge, Pinball
from .logarithms import Entropy, Poisson
from .norms import L1, ElasticNet, L2Norm, LInfNorm
from .sets import Box, L1Ball, L2Ball, LInfBall, NonNegative, Simplex
from .spectral import NegLogDet, NuclearNorm, PositiveDefinite, PSDCone

__all__ = [
    "L1",
    "Box",
    "Conjugate",
    "Custom",
    "ElasticNet",
    "Entropy",
    "ExponentialCone",
    "GroupNorm",
    "Hinge",
    "L1Ball",
    "L2Ball",
    "L2Norm",
    "LInfBall",
    "LInfNorm",
    "NegLogDet",
    "NonNegative",
    "NuclearNorm",
    "PSDCone",
    "Pinball",
    "Poisson",
    "PositiveDefinite",
    "SecondOrderCone",
    "SeparableSum",
    "Simplex",
]
