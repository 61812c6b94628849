"""What the problems of one path can share, if they hold the very same array."""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")

_kept: contextvars.ContextVar[dict | None] = contextvars.ContextVar("kept", default=None)


@contextlib.contextmanager
def remembering() -> Iterator[None]:
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def remembered(role: Hashable, source: Any, make: Callable[[], T]) -> T:
    """`make()`, or its last result if that was for this role and this very object."""
    kept = _kept.get()
    if kept is None:
        return make()
    if role not in kept or kept[role][0] is not source:
        kept[role] = source, make()
    return kept[role][1]
