"""Talking to the user: results on standard output, and everything else on standard error."""

import json
import math
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import typer
from joblib import parallel_config
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

from invrec.base.parallel import PROGRESS
from invrec.report.drawing import printable

Item = TypeVar("Item")

WARNINGS: list[str] = []
"""What this command has warned of or skipped so far, for its report."""


def say(text: str) -> None:
    print(printable(text), flush=True)


def note(text: str) -> None:
    """For the user's eyes, where standard output is for a program."""
    print(printable(text), file=sys.stderr, flush=True)


def complain(text: str, kind: str = "error") -> None:
    note(f"{kind}: {text}")
    if kind in ("warning", "skipped"):
        WARNINGS.append(f"{kind.capitalize()}: {text}")


def say_json(record: dict[str, Any]) -> None:
    print(json.dumps(_plain(record), default=str, allow_nan=False), flush=True)


def _plain(value: Any) -> Any:
    """JSON has no arrays of numpy's, and no NaN."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def say_table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for number, heading in enumerate(headings):
        table.add_column(heading, justify="right" if number else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console().print(table)


@cache
def _error_console() -> Console:
    """One for all, so that a progress bar can run beneath a spinner."""
    return Console(stderr=True, soft_wrap=True)


def progress(items: Iterable[Item], total: int | None, what: str) -> Iterator[Item]:
    """The items, under a progress bar if there is a terminal to show it."""
    if not sys.stderr.isatty():
        yield from items
        return
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=_error_console(), transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        yield from bar.track(items, total, description=what)


@contextmanager
def working(what: str) -> Iterator[None]:
    with _error_console().status(what) if sys.stderr.isatty() else ExitStack():
        yield


@contextmanager
def session(scheduler: str | None = None) -> Iterator[None]:
    """Run a command, with plain messages in place of tracebacks."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a label may be in a script that the terminal lacks
    shown: set[str] = set()
    WARNINGS.clear()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            complain(str(message), "warning")

    try:
        with warnings.catch_warnings(), ExitStack() as stack:
            warnings.showwarning = show
            if threading.current_thread() is threading.main_thread():
                stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, _terminate))
            stack.callback(PROGRESS.reset, PROGRESS.set(progress))
            warnings.filterwarnings("ignore", module="PIL")  # our own limit applies, and bad metadata spoils no pixels
            if scheduler:
                stack.enter_context(_client(scheduler))
                stack.enter_context(parallel_config(backend="dask", n_jobs=-1))
            yield
    except KeyboardInterrupt as interrupt:
        raise typer.Exit(exit_code_of(interrupt)) from None
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # the reader has gone, as 'head' does
        raise typer.Exit(141) from None
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        raise typer.Exit(1) from None
    except (ValueError, MemoryError) as error:
        complain(str(error) or "out of memory")
        raise typer.Exit(1) from None


def _terminate(number: int, _: Any) -> None:
    """SIGTERM ends a command as Ctrl-C does, so that its results are kept and its drafts removed."""
    raise KeyboardInterrupt(number)


def exit_code_of(interrupt: KeyboardInterrupt) -> int:
    """As a shell gives it for the signal."""
    return 128 + (interrupt.args or (signal.SIGINT,))[0]


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('--scheduler needs the "dask" extra: pip install "invrec[dask]"') from None
    return Client(address, timeout="10s")
