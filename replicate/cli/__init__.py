"""The `replicate` command."""

import atexit
import functools
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from replicate.errors import ReplicateError, ReplicateWarning, first_line


def _leave(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_DFL)  # A second one ends it at once.
    raise SystemExit(128 + number)


@contextmanager
def _leaving_tidily() -> Iterator[None]:
    """By default these signals end the process at once, and its temporary files would stay."""
    names = ("SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    taken = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, _leave)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0 on success, 1 on an error, 2 on wrong usage and 130 after Ctrl-C."""
    if arguments is None:  # The process is the command's own.
        # Loading makes many objects and no garbage, and what is left at the end need not be searched for any.
        gc.disable()
        atexit.register(gc.freeze)
    try:
        with _leaving_tidily():
            return _run(arguments)
    except KeyboardInterrupt:
        print("error: Interrupted.", file=sys.stderr)
        return 130


def _run(arguments: Sequence[str] | None) -> int:
    # Loading takes long enough for Ctrl-C to come in the middle of it.
    from cyclopts import CycloptsError

    from replicate.cli.commands import app
    from replicate.cli.data import without_urls
    from replicate.cli.terminal import say, usage_hint
    from replicate.display.text import printable

    if arguments is None:
        gc.freeze()
        gc.enable()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", ReplicateWarning)
            # Python forgets what it has shown whenever a filter changes, as one does in every fit.
            say_once = functools.cache(functools.partial(say, "warning"))
            warnings.showwarning = lambda message, *_, **__: say_once(str(message))
            command, bound, _ = app.parse_args(arguments, print_error=False, exit_on_error=False)
            command(*bound.args, **bound.kwargs)
        sys.stdout.flush()
    except CycloptsError as error:
        print(f"error: {printable(without_urls(usage_hint(error)))} See --help.", file=sys.stderr)
        return 2
    except ReplicateError as error:
        say("error", error)
        return 1
    except BrokenPipeError:
        # The reader, such as head, has all that it wants. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if os.environ.get("REPLICATE_TRACEBACK"):
            raise
        say("error", f"{type(error).__name__}: {first_line(error)}. Set REPLICATE_TRACEBACK=1 to see where.")
        return 1
    return 0
