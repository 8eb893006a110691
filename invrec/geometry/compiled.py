"""Numba, for the loops that numpy and OpenCV cannot batch."""

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}


class _Notice(event.Listener):
    """Numba sends this event only for what is not in its cache."""

    given = False

    def on_start(self, compilation: Any) -> None:
        if not self.given and compilation.data["dispatcher"].py_func.__module__.startswith("invrec."):
            self.given = True
            print(
                "invrec: compiling a search, which happens only the first time that it is used.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the result wherever there is a folder to write to."""
    # Numba's cache watches only the kernel's own file, but it is kept under this name.
    function.__qualname__ += "_" + hashlib.sha256(b"".join(_ingredients(function))).hexdigest()[:12]
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the installation nor the home folder is writable
        return numba.njit(**_OPTIONS)(function)


def _ingredients(function: Callable[..., Any]) -> Iterator[bytes]:
    """All that may be compiled into it: its module's constants, and the helpers from other modules with theirs."""
    for value in list(function.__globals__.values()):
        if (helper := getattr(value, "py_func", None)) and helper.__globals__ is not function.__globals__:
            yield Path(inspect.getfile(helper)).read_bytes()
            yield from _ingredients(helper)
        elif isinstance(value, np.ndarray):
            yield repr((value.dtype, value.shape)).encode() + value.tobytes()
        elif isinstance(value, int | float | complex | tuple | np.generic):
            yield repr(value).encode()


def inlined(function: Callable[..., Any]) -> Any:
    """A helper of kernels."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
