"""The terms f and g of (1): convex functions with a Lipschitz gradient.

`term(x)` is the value. Terms and plain callables can be added, and multiplied by a non-negative
weight. Each library term knows its majorizer, the operator in the paper's (7).
"""

from .function import Function
from .likelihoods import Multinomial, Tweedie
from .losses import Huber, LeastSquares, Logistic, SquaredHinge
from .placement import OfConstraint, PerBlock
from .quadratic import Linear, Quadratic

__all__ = [
    "Function",
    "Huber",
    "LeastSquares",
    "Linear",
    "Logistic",
    "Multinomial",
    "OfConstraint",
    "PerBlock",
    "Quadratic",
    "SquaredHinge",
    "Tweedie",
]
