"""Errors and warnings for bad input, the limits on its size, and the checking of options."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

MAX_PIXELS = 150_000_000
MAX_CURVE_POINTS = 1_000_000
MAX_UNPACKED_BYTES = 4 * 2**30
MAX_MODEL_BYTES = 64 * 2**30
MAX_TEXT_BYTES = 2**30


class BadInput(ValueError):
    """A sample or a file that cannot be used. ``cause`` says why, and ``name`` which one."""

    def __init__(self, cause: str, name: str = "") -> None:
        super().__init__(cause, name)
        self.cause, self.name = cause, name

    def __str__(self) -> str:
        return f"{self.name}: {self.cause}" if self.name else self.cause


class TwinClassesWarning(UserWarning):
    """Two classes are one shape under the chosen group, so no view can tell them apart.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> from invrec import Recognizer, TwinClassesWarning
    >>> square, oblong = np.pad(np.ones((40, 40)), 4), np.pad(np.ones((20, 60)), 4)
    >>> with warnings.catch_warnings(action="ignore", category=TwinClassesWarning):
    ...     model = Recognizer("affine").fit([square, oblong], ["square", "oblong"])
    """


def unreadable(error: OSError, name: str) -> BadInput:
    """The plain words for a failure to open a file."""
    causes = {FileNotFoundError: "no such file", IsADirectoryError: "this is a folder, not a file"}
    return BadInput(causes.get(type(error), f"cannot be read ({error.strerror or error})"), name)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Whatever goes wrong with a file within this context becomes a `BadInput` that names the file."""
    try:
        yield
    except BadInput as error:
        raise BadInput(error.cause, name) from error.__cause__
    except OSError as error:
        raise unreadable(error, name) from error


@contextmanager
def out_of_memory() -> Iterator[None]:
    """Turns running out of memory into `BadInput`, so that a batch goes on without that sample."""
    try:
        yield
    except Exception as error:
        if isinstance(error, MemoryError) or re.search("Insufficient memory|bad_alloc", str(error)):  # OpenCV's words
            raise BadInput("it is too large for the memory; reduce the image") from None
        raise


def some_of(things: Sequence[Any], most: int = 5) -> str:
    """For a message."""
    return ", ".join(map(str, things[:most])) + f" and {len(things) - most} more" * (len(things) > most)


def check_pixels(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise BadInput(f"{width} x {height} pixels is past the limit of {MAX_PIXELS:,}; reduce the image")


def check_unpacked(size: int, name: str) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise BadInput(f"unpacks to {size:,} bytes, past the limit of {MAX_UNPACKED_BYTES:,}", name)


def check_choice(name: str, value: Any, allowed: Collection[Any]) -> None:
    if not any(value is choice or (isinstance(value, str | Real) and value == choice) for choice in allowed):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")


def check_flags(owner: Any, *names: str) -> None:
    for name in names:
        value = getattr(owner, name)
        check_choice(name, value.item() if getattr(value, "shape", None) == () else value, (True, False))


def check_number(name: str, value: Any, low: float, high: float = float("inf"), *, whole: bool = False) -> None:
    is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high and value < float("inf")):
        span = f"of at least {low}" if high == float("inf") else f"from {low} to {high}"
        raise ValueError(f"{name} must be a {'whole ' if whole else ''}number {span}; got {value!r}")
