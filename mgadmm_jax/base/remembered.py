"""What the problems of one path can share, if they hold the very same array."""

import contextlib
import contextvars
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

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
    checksums = [zlib.crc32(np.ascontiguousarray(array).data) for array in copied]
    if role not in kept or kept[role][0] is not source or kept[role][1] != checksums:
        kept[role] = source, checksums, make()
    return kept[role][2]
