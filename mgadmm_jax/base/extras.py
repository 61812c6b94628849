"""Imports that wait until they are needed: the optional extras, and progress bars."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")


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


def progress_bar(items: Iterable | None = None, **options: Any) -> Any:
    """One of tqdm, which a silent call never imports."""
    from tqdm import tqdm

    return tqdm(items, **{"desc": "mgadmm"} | options)


def shown(items: Iterable[T], verbose: bool, **options: Any) -> Iterable[T]:
    """The items, with a progress bar if `verbose`."""
    return progress_bar(items, **options) if verbose else items
