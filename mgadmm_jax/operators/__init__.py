"""Linear maps, for `A`, `B`, the matrices of smooth terms, and majorizers.

Wherever an operator is expected, a dense array, a SciPy or JAX sparse matrix or a scalar will do.
Each operator has `apply(x)`, `adjoint(y)` and `norm_bound(shape)`.
"""

from .functions import Function
from .grids import Convolution, Gradient
from .matrices import Dense, Sparse
from .structured import Diagonal, Gram

__all__ = ["Convolution", "Dense", "Diagonal", "Function", "Gradient", "Gram", "Sparse"]
