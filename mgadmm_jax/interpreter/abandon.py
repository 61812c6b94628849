"""Stopping a call in another thread whose result is no longer wanted."""

import contextvars
import threading

# The caller sets this event once it has stopped waiting.
abandoned: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar(
    "abandoned", default=None
)


class AbandonedError(Exception):
    """Nobody waits for the result."""


def stop_if_abandoned() -> None:
    if (event := abandoned.get()) is not None and event.is_set():
        raise AbandonedError
