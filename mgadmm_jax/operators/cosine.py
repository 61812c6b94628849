"""Dividing by a spectrum in the basis of the DCT-II, with one real FFT each way.

jax.scipy.fft takes five times as long. This is Makhoul's reordering: the even entries in order and
then the odd ones backwards, whose FFT holds each cosine beside that of the mirrored frequency.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Shape


def cosine_frequencies(shape: Shape) -> list[np.ndarray]:
    """In cycles an entry, along each axis, in the layout that `divided` wants its spectrum in."""
    *leading, last = shape
    half = np.arange(last // 2 + 1)
    waves = np.ix_(*(np.arange(n) / (2 * n) for n in leading), half / (2 * last))
    return [*(k[None] for k in waves[:-1]), np.stack([waves[-1], 0.5 - waves[-1]])]


def divided(x: Array, spectrum: Array) -> Array:
    """The inverse DCT of the DCT of x over the spectrum. x has three axes at most."""
    shape, leading = x.shape, range(x.ndim - 1)
    orders = [np.concatenate([np.arange(0, n, 2), np.arange(1, n, 2)[::-1]]) for n in shape]
    v = jnp.fft.rfftn(_permuted(x, orders))
    turns = [
        jnp.asarray(np.exp(-0.5j * np.pi * k / n), v.dtype)
        for k, n in zip(np.ix_(*map(np.arange, v.shape)), shape, strict=True)
    ]
    for axis in leading:
        v = (turns[axis] * v + turns[axis].conj() * _mirrored(v, axis)) / 2
    v, spectrum = turns[-1] * v, jnp.broadcast_to(spectrum, (2, *v.shape))
    v = turns[-1].conj() * jax.lax.complex(v.real / spectrum[0], v.imag / spectrum[1])
    for axis in leading:
        beyond_first = jax.lax.broadcasted_iota(np.int32, v.shape, axis) > 0
        v = turns[axis].conj() * (v - 1j * jnp.where(beyond_first, _mirrored(v, axis), 0))
    return _permuted(jnp.fft.irfftn(v, shape), list(map(np.argsort, orders)))


def _mirrored(v: Array, axis: int) -> Array:
    """Entry k becomes entry -k."""
    return _taken(v, -np.arange(v.shape[axis]) % v.shape[axis], axis)


def _permuted(x: Array, orders: list[np.ndarray]) -> Array:
    for axis, order in enumerate(orders):
        x = _taken(x, order, axis)
    return x


def _taken(x: Array, order: np.ndarray, axis: int) -> Array:
    index = (slice(None),) * axis + (order.astype(np.int32),)
    return x.at[index].get(mode="promise_in_bounds", unique_indices=True)
