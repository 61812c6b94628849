"""Rules for products, factorisations and transforms. As in XLA, a failure gives NaN."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg

from .rules import Kernel, Types, rule


@rule("dot_general")
def _dot(types: Types, dimension_numbers: tuple, preferred_element_type: Any = None) -> Kernel:
    product = _product(types, *dimension_numbers)
    if all(own.dtype == types.dtype for own in types.inputs):
        return product
    return lambda a, b: product(a.astype(types.dtype), b.astype(types.dtype))


def _product(types: Types, summed: tuple, batch: tuple) -> Kernel:
    a, b = types.inputs
    # `np.dot` takes a single entry for a factor, and skips the other side's NaN if it is zero.
    dot: Kernel = np.matmul if 1 in (a.size, b.size) else np.dot
    if not batch[0] and len(summed[0]) == 1 and a.ndim <= 2 and b.ndim <= 2:
        turn_a, turn_b = summed[0][0] != a.ndim - 1, summed[1][0] != 0
        if not (turn_a or turn_b):
            return dot
        return lambda a, b: dot(a.T if turn_a else a, b.T if turn_b else b)

    def as_stack(own: Any, side: int) -> Callable[[np.ndarray], np.ndarray]:
        free = [k for k in range(own.ndim) if k not in (*batch[side], *summed[side])]
        groups = (batch[side], summed[side], free) if side else (batch[side], free, summed[side])
        order = [axis for group in groups for axis in group]
        shape = [math.prod(own.shape[axis] for axis in group) for group in groups]
        return lambda x: x.transpose(order).reshape(shape if batch[side] else shape[1:])

    left, right, multiply = as_stack(a, 0), as_stack(b, 1), np.matmul if batch[0] else dot
    return lambda a, b: multiply(left(a), right(b)).reshape(types.shape)


def _for_each_matrix(types: Types, factorise: Callable[..., Sequence[Any]]) -> Kernel | None:
    """`factorise`, which takes single matrices, for stacks of them."""
    batch = types.first.shape[:-2]
    if types.first.dtype.char not in "fdFD":
        return None

    def each(*stacks: np.ndarray) -> list[np.ndarray]:
        results = [np.empty(own.shape, own.dtype) for own in types.outputs]
        for member in np.ndindex(batch) if types.first.size else ():
            try:
                found = factorise(*(stack[member] for stack in stacks))
            except np.linalg.LinAlgError:
                found = [np.nan] * len(results)
            for result, part in zip(results, found, strict=True):
                result[member] = part
        return results

    return each


def _single(each: Kernel | None) -> Kernel | None:
    return None if each is None else lambda *stacks: each(*stacks)[0]


def _finite(matrix: np.ndarray) -> np.ndarray:
    """LAPACK may never return otherwise."""
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError
    return matrix


@rule("cholesky")
def _cholesky(types: Types) -> Kernel | None:
    return _single(_for_each_matrix(types, lambda a: [np.linalg.cholesky(a)]))


@rule("eigh")
def _eigh(types: Types, lower: bool, sort_eigenvalues: bool) -> Kernel | None:
    half: Any = "L" if lower else "U"
    triangle = np.tril if lower else np.triu

    def decompose(a: np.ndarray) -> Sequence[np.ndarray]:
        return np.linalg.eigh(a if np.isfinite(a).all() else _finite(triangle(a)), half)[::-1]

    return _for_each_matrix(types, decompose)


@rule("svd")
def _svd(types: Types, full_matrices: bool, compute_uv: bool) -> Kernel | None:
    def factorise(a: np.ndarray) -> list[np.ndarray]:
        if not compute_uv:
            return [np.linalg.svd(_finite(a), compute_uv=False)]
        left, values, right = np.linalg.svd(_finite(a), full_matrices)
        return [values, left, right]

    return _for_each_matrix(types, factorise)


@rule("qr")
def _qr(types: Types, pivoting: bool, full_matrices: bool, use_magma: Any = None) -> Kernel | None:
    mode: Any = "complete" if full_matrices else "reduced"
    return None if pivoting else _for_each_matrix(types, lambda a: np.linalg.qr(a, mode))


@rule("lu")
def _lu(types: Types) -> Kernel | None:
    def factorise(a: np.ndarray) -> list[np.ndarray]:
        factors, swaps, _ = scipy.linalg.get_lapack_funcs("getrf", dtype=a.dtype)(a)
        order = np.arange(len(a))
        for row, other in enumerate(swaps):
            order[row], order[other] = order[other], order[row]
        return [factors, swaps, order]

    return _for_each_matrix(types, factorise) if types.first.size else None


@rule("triangular_solve")
def _triangular_solve(
    types: Types,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Kernel | None:
    trsm = scipy.linalg.get_blas_funcs("trsm", dtype=types.dtype)

    def solve(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
        a = a.conj() if conjugate_a and a.dtype.kind == "c" else a
        turn = not a.flags.f_contiguous  # BLAS would copy it.
        options = not left_side, lower != turn, transpose_a != turn, unit_diagonal
        return [trsm(1, a.T if turn else a, b, *map(int, options))]

    return _single(_for_each_matrix(types, solve))


@rule("fft")
def _fft(types: Types, fft_type: Any, fft_lengths: tuple) -> Kernel:
    transform = getattr(scipy.fft, f"{fft_type.name.lower()}n")
    return lambda x: transform(x, fft_lengths, range(-len(fft_lengths), 0))
