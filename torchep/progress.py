"""Progress bars on standard error."""

from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def tracked(items: Iterable[T], description: str, shown: bool) -> Iterable[T]:
    """``items``, with a progress bar if ``shown``."""
    if not shown:
        return items
    from tqdm.auto import tqdm

    return tqdm(items, desc=description, leave=False)
