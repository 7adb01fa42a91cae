"""Progress bars, which appear only on a terminal or in a notebook, and only for slow work."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_WANTED = ContextVar("progress", default=True)
_DELAY = 2.0  # seconds


@contextmanager
def showing(progress: bool) -> Iterator[None]:
    """A context in which no bar appears if `progress` is false."""
    token = _WANTED.set(progress and _WANTED.get())
    try:
        yield
    finally:
        _WANTED.reset(token)


class _NoBar:
    """Takes a bar's calls where none is shown, so that tqdm need not be imported."""

    def update(self, steps: int = 1) -> None: ...

    def set_postfix(self, **facts: Any) -> None: ...


@contextmanager
def progress_bar(what: str, unit: str, total: int | None = None, start: int = 0) -> Iterator[Any]:
    """A bar, once the work has run for two seconds. The steps inside it show none of their own."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (watched and _WANTED.get()):
        yield _NoBar()
        return
    from tqdm.auto import tqdm

    options = {"desc": what, "unit": unit, "total": total, "initial": start, "leave": False}
    with tqdm(**options, delay=_DELAY) as bar, showing(False):
        yield bar
