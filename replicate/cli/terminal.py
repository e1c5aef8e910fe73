"""Progress and messages, on standard error."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cyclopts import CycloptsError, UnknownOptionError, UnusedCliTokensError

from replicate import progress
from replicate.cli.data import without_urls
from replicate.cli.language import COMMAS
from replicate.cli.wording import in_shell_terms
from replicate.display.text import printable
from replicate.entry import meant

_DELAY = 1.0  # seconds of work before progress is shown


def usage_hint(error: CycloptsError) -> str:
    """The parser's message, which knows neither other programs' names for our options nor our lists."""
    if isinstance(error, UnusedCliTokensError):
        return f"{error} {COMMAS}"
    if isinstance(error, UnknownOptionError) and error.argument_collection is not None:
        given = (error.token.keyword or error.token.value).partition("=")[0]
        known = [
            name[2:].replace("-", "_") for each in error.argument_collection for name in each.names if name[:2] == "--"
        ]
        if hint := meant(given.lstrip("-").replace("-", "_"), known):
            return f"Unknown option: {given}. Did you mean --{hint.replace('_', '-')}?"
    return str(error)


def say(kind: str, message: object) -> None:
    print(f"{kind}: {printable(without_urls(in_shell_terms(str(message))))}", file=sys.stderr)


class _Display:
    """A bar that appears only if the work outlasts the delay."""

    def __init__(self) -> None:
        self._state: tuple[str, int, int | None] = ("Working", 0, None)
        self._finished = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)
        self._thread.start()

    def listen(self, task: str, done: int, total: int | None) -> None:
        self._state = task, done, total

    def _show(self) -> None:
        if self._finished.wait(_DELAY):
            return
        from rich import console, progress

        columns: list[Any] = [
            "{task.description}",
            progress.BarColumn(),
            "{task.fields[count]}",
            progress.TimeElapsedColumn(),
        ]
        with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
            identifier = bar.add_task(self._state[0], total=None, count="")
            bar.tasks[0].start_time = bar.get_time() - _DELAY
            while not self._finished.wait(0.1):
                task, done, total = self._state
                count = (f"{done:,}" if done else "") + ("" if total is None else f" of {total:,}")
                # One more than the total, since a finished bar stops its clock and other work may follow.
                bar.tasks[0].total = total and total + 1
                bar.update(identifier, description=task, completed=done, count=count)

    def close(self) -> None:
        self._finished.set()
        self._thread.join()


@contextmanager
def showing_progress() -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    display = _Display()
    try:
        with progress.listening(display.listen):
            yield
    finally:
        display.close()
