"""Numba, for the loops that numpy and OpenCV cannot batch.

Numba's cache notices a change only in a kernel's own file, so kernels call none from another.
"""

import sys
from collections.abc import Callable
from typing import Any

import numba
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
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the installation nor the home folder is writable
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper of kernels."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
