"""Reading the matrix of a convex quadratic: symmetry, OSQP's triangle, and convexity."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

from ..base import lapack
from ..base.arrays import is_traced, namespace
from ..base.meshes import retyped, varying_axes, with_automatic_axes
from ..base.pytrees import Data, Shape, norm
from ..base.reader import Reader, asymmetry_allowed
from ..interpreter.programs import interpretable
from .factorability import is_positive_definite, sparse_work
from .matrices import Dense, Sparse, as_matrix
from .operator import Operator
from .spectrum import probe, ritz_values
from .structured import Diagonal, Gram, image_shape, read_operator

# With a unit diagonal, negative eigenvalues down to this share of the largest are rounding.
ROUNDING = 1e-5
# Beyond this order a Cholesky factor costs more time and memory than the solve; Lanczos serves.
LARGEST_CHOLESKY = 2500
LANCZOS_STEPS = 60


def read_semidefinite(reader: Reader, name: str, value: Data, shape: Shape) -> Operator:
    """Read a self-adjoint positive semidefinite map on arrays of this shape."""
    operator = read_self_adjoint(reader, name, value, shape)
    reader.require(
        _is_semidefinite(operator, shape),
        f"{name} is not positive semidefinite, so the problem is not convex",
    )
    return operator


def read_self_adjoint(reader: Reader, name: str, value: Data, shape: Shape) -> Operator:
    """Read a self-adjoint map. A matrix may be given by its upper triangle alone."""
    operator = read_operator(reader, name, value)
    if image_shape(name, operator, shape) != shape:
        raise ValueError(f"{name} must be square: it has to map shape {shape} to itself")
    if isinstance(operator, Dense):
        full = _from_upper_triangle(operator.matrix)
        return Dense(reader.symmetrised(name, full), operator.distributed)
    if isinstance(operator, Sparse):
        return _symmetric_sparse(reader, name, operator)
    return operator


def _from_upper_triangle(matrix: Data) -> Data:
    if isinstance(matrix, np.ndarray):
        return matrix + np.triu(matrix, 1).T if scipy.linalg.bandwidth(matrix)[0] == 0 else matrix
    upper = jnp.triu(matrix, 1)
    triangular = jnp.all(jnp.tril(matrix, -1) == 0) & jnp.any(upper != 0)
    return matrix + jnp.where(triangular, upper.T, 0)


def _symmetric_sparse(reader: Reader, name: str, matrix: Sparse) -> Sparse:
    rows, columns, values = matrix.triplets()
    xp = namespace(rows, values)
    triangular = xp.all((rows <= columns) | (values == 0))
    share = xp.where(triangular & (rows != columns), values, values / 2)
    both = Sparse(
        xp.concatenate([rows, columns]),
        xp.concatenate([columns, rows]),
        xp.concatenate([share, share]),
        matrix.shape,
    )
    if xp is np:
        given = matrix.to_scipy()
        asymmetry, size = abs(given - given.T).max(), abs(given).max()
        both = as_matrix(both.to_scipy()).checked(reader, name)  # type: ignore[assignment]
    else:
        sample = probe(jnp.zeros(matrix.shape[0], values.dtype))
        asymmetry = norm(matrix.apply(sample) - matrix.adjoint(sample))
        size = norm(matrix.apply(sample))
    reader.require(
        triangular | (asymmetry <= asymmetry_allowed(values) * size),
        f"{name} is neither symmetric nor an upper triangle",
    )
    return both


def _is_semidefinite(operator: Operator, shape: Shape) -> Data:
    if isinstance(operator, Diagonal):
        return operator.entries >= -ROUNDING * _units(operator.entries)
    if isinstance(operator, Gram) or not isinstance(operator, Dense | Sparse):
        return np.True_  # A Gram map is, and `check_problem` tests a matrix-free one.
    if isinstance(operator, Dense) and shape[0] <= LARGEST_CHOLESKY and not operator.distributed:
        return has_cholesky(operator.matrix, _allowance(operator.matrix)[:, None])
    if isinstance(operator, Sparse) and not is_traced(operator):
        matrix = operator.to_scipy().astype(np.float64)
        if np.all(2 * matrix.diagonal() >= abs(matrix).sum(axis=1)):
            return np.True_
        if sparse_work(matrix):
            shift = _allowance(matrix.astype(operator.values.dtype))
            return is_positive_definite(matrix + scipy.sparse.diags_array(shift))
    return _looks_semidefinite(operator)


@interpretable
def _looks_semidefinite(operator: Dense | Sparse) -> Data:
    entries = operator.matrix if isinstance(operator, Dense) else operator.values
    like = jnp.zeros(operator.shape[0], entries.dtype)

    def scaled_spectrum(Q: Operator) -> Data:
        scales = jax.lax.rsqrt(_units(Q.main_diagonal(like)))
        return ritz_values(lambda x: scales * Q.apply(scales * x), like, LANCZOS_STEPS)

    values = with_automatic_axes(scaled_spectrum, retyped(operator))
    return retyped(values[0] >= -2 * ROUNDING * values[-1], varying_axes(operator))


def has_cholesky(matrix: Data, shift: Data) -> Data:
    """Whether a dense matrix plus `shift` times the identity is positive definite."""
    xp = namespace(matrix)
    shifted = matrix + shift * xp.eye(len(matrix), dtype=matrix.dtype)
    if xp is np:
        return np.bool_(scipy.linalg.lapack.dpotrf(shifted.T, overwrite_a=True)[1] == 0)
    return jnp.isfinite(jnp.sum(lapack.cholesky(jax.lax.stop_gradient(shifted))[-1]))


def _units(diagonal: Data) -> Data:
    """What each variable's curvature is judged against, so that no large one hides another's.

    An entry that is not positive shows no units. It gets 1, or the largest entry if that is less.
    """
    xp, limits = namespace(diagonal), np.finfo(diagonal.dtype)
    top = abs(diagonal).max()
    rounding = float(limits.eps) / ROUNDING * top + float(limits.tiny) ** 0.5
    return xp.where(diagonal > 0, diagonal, xp.minimum(top, 1)) + rounding


def _allowance(matrix: Data) -> Data:
    """What may be added to the diagonal. Absolute row sums bound the largest eigenvalue."""
    units = _units(matrix.diagonal())
    sums = units**-0.5 * (abs(matrix) @ units**-0.5)
    return 1.01 * ROUNDING * namespace(sums).maximum(sums.max(), 1) * units
