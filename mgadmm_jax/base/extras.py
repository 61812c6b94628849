"""The error for an optional dependency that is missing."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra(extra: str, module: str) -> Iterator[None]:
    """Name the install command if an import in this block fails."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f'{module} needs the "{extra}" extra ({error}). '
            f'In a clone of the project, run: pip install ".[{extra}]"'
        ) from error
