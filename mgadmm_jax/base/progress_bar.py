"""The progress bars of `verbose=True`."""

from collections.abc import Iterable
from typing import Any, TypeVar

T = TypeVar("T")


def progress_bar(items: Iterable | None = None, **options: Any) -> Any:
    """One of tqdm, which a silent call never imports."""
    from tqdm import tqdm

    return tqdm(items, **{"desc": "mgadmm"} | options)


def shown(items: Iterable[T], verbose: bool, **options: Any) -> Iterable[T]:
    """The items, with a progress bar if `verbose`."""
    return progress_bar(items, **options) if verbose else items
