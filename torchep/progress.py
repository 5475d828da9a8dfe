"""Progress on standard error: a bar on a terminal or in a notebook, and a few lines in a log."""

import math
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
_SECONDS_BETWEEN_LINES, QUIET_SECONDS = 60, 3.0
# When the call that is under way begins to show its stages, and when each last wrote to a log.
_CALL = ContextVar[tuple[float, dict[str, float]] | None]("call", default=None)
_LINE = "{desc}: {n_fmt}/{total_fmt} [{elapsed}<{remaining}{postfix}]"


def progress_bar(description: str, shown: bool, **options: Any) -> Any:
    """Return a ``tqdm`` with these ``options``, which goes away when it is closed."""
    import tqdm

    options |= {"desc": description, "leave": False, "disable": not shown}
    if shown and _can_redraw():
        from tqdm.auto import tqdm as bar

        return bar(**options)

    _, written = _CALL.get() or (0.0, {})

    class Lines(tqdm.tqdm):
        def display(self, msg: str | None = None, pos: int | None = None) -> None:
            # A stage may come round many times in one call.
            if msg is None and time.monotonic() >= written.get(description, -math.inf):
                written[description] = time.monotonic() + _SECONDS_BETWEEN_LINES - 1
                print(self, file=sys.stderr, flush=True)

    pace = {"mininterval": _SECONDS_BETWEEN_LINES, "maxinterval": math.inf, "miniters": 1}
    return Lines(**options, **pace, bar_format=_LINE)


@contextmanager
def shown_if_slow(progress: bool | None) -> Iterator[None]:
    """Show every ``tracked`` stage within: at once, never, or by default after a few seconds."""
    wait = QUIET_SECONDS if progress is None else 0.0 if progress else math.inf
    token = _CALL.set((time.monotonic() + wait, {}))
    try:
        yield
    finally:
        _CALL.reset(token)


def tracked(items: Sequence[T], description: str, shown: bool = False) -> Iterator[T]:
    """Yield ``items``, with their progress if that is ``shown`` or the call has become slow."""
    start, _ = _CALL.get() or (math.inf, {})
    for done, item in enumerate(items):
        if shown or time.monotonic() >= start:
            place = {"initial": done, "total": len(items)}
            yield from progress_bar(description, True, iterable=items[done:], **place)
            return
        yield item


def _can_redraw() -> bool:
    notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return notebook or (sys.stderr is not None and sys.stderr.isatty())
