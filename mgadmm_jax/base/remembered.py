"""What the problems of one path can share, if they hold the very same array."""

import concurrent.futures
import contextlib
import contextvars
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

# A checksum on one core is slower than a transfer to a GPU, so threads share pieces of this size.
PIECE_BYTES = 2**24

_kept: contextvars.ContextVar[dict | None] = contextvars.ContextVar("kept", default=None)


@contextlib.contextmanager
def remembering(wanted: bool = True) -> Iterator[None]:
    token = _kept.set({} if wanted else None)
    try:
        yield
    finally:
        _kept.reset(token)


def remembered(
    role: Hashable, source: Any, make: Callable[[], T], copied: Sequence[np.ndarray] = ()
) -> T:
    """`make()`, or its last result if that was for this role and this very object.

    Arrays that it has `copied` must also be as they were, since a caller may change them in place.
    """
    kept = _kept.get()
    if kept is None:
        return make()
    checksums = list(map(_checksum, copied))
    if role not in kept or kept[role][0] is not source or kept[role][1] != checksums:
        kept[role] = source, checksums, make()
    return kept[role][2]


def _checksum(array: np.ndarray) -> tuple:
    entries = array.ravel(order="K")
    if entries.nbytes <= PIECE_BYTES:
        sums = [zlib.crc32(entries.data)]
    else:
        pieces = np.array_split(entries, entries.nbytes // PIECE_BYTES + 1)
        with concurrent.futures.ThreadPoolExecutor() as pool:
            sums = list(pool.map(zlib.crc32, (piece.data for piece in pieces)))
    return array.shape, array.strides, array.dtype, sums
