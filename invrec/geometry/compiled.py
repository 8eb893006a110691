"""Numba, for the loops that numpy and OpenCV cannot batch."""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache
from numba.core.dispatcher import Dispatcher

# Wrappers for callers in C, and for callers in Python of what only kernels call, would only take time to compile.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}
_HELPER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
_NOTICE = "invrec: compiling a search. This is done once for each, and kept wherever a cache can be written."


class _WarmFolder:
    """Numba passes over a folder that it cannot write to, but one that is warm need only be read."""

    def ensure_cache_path(self: Any) -> None:
        if not any(Path(self.get_cache_path()).glob("*.nbi")):
            super().ensure_cache_path()  # type: ignore[misc]


class _Folders(CompileResultCacheImpl):
    _locator_classes: ClassVar[list[type]] = [  # type: ignore[misc, assignment]
        type(each.__name__, (_WarmFolder, each), {}) for each in CompileResultCacheImpl._locator_classes
    ]


class _Cache(FunctionCache):
    """Numba's, except that a file which is damaged or cannot be written only costs a compilation."""

    _impl_class = _Folders
    was_announced = False

    def load_overload(self, *arguments: Any) -> Any:
        try:
            compiled = super().load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            compiled = None
            with suppress(OSError):
                self.flush()
        if compiled is None:
            self.announce()
        return compiled

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(*arguments)

    @classmethod
    def announce(cls) -> None:
        if not cls.was_announced:
            cls.was_announced = True
            print(_NOTICE, file=sys.stderr, flush=True)


class _NoCache(NullCache):
    def load_overload(self, *arguments: Any) -> None:
        _Cache.announce()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the result wherever there is a folder to write to."""
    # Numba's cache watches only the kernel's own file, but it is kept under this name.
    function.__qualname__ += "_" + hashlib.sha256(b"".join(_ingredients(function.__globals__))).hexdigest()[:12]
    compiled = numba.njit(**_OPTIONS)(function)
    try:
        compiled._cache = _Cache(function)  # as `cache=True` would, which takes no class of one's own
    except RuntimeError:  # neither the installation nor the home folder is writable
        compiled._cache = _NoCache()
    return compiled


def _ingredients(module: dict[str, Any]) -> Iterator[bytes]:
    """All that may be compiled into a module's kernels: its constants, and other modules' helpers with theirs."""
    others = {}
    for value in list(module.values()):
        if isinstance(value, ModuleType) and value.__name__.startswith("invrec."):
            others[value.__name__] = vars(value)
        elif isinstance(value, Dispatcher) and value.py_func.__globals__ is not module:
            others[value.py_func.__module__] = value.py_func.__globals__
        elif isinstance(value, np.ndarray):
            yield repr((value.dtype, value.shape)).encode() + value.tobytes()
        elif isinstance(value, int | float | complex | tuple | np.generic):
            yield repr(value).encode()
    for other in others.values():
        yield _source(other["__file__"])
        yield from _ingredients(other)


@cache
def _source(file: str) -> bytes:
    return hashlib.sha256(Path(file).read_bytes()).digest()


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that kernels call in their inner loops."""
    return numba.njit(forceinline=True, **_HELPER_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """A helper that has loops of its own, so that nothing is gained by compiling it into each caller."""
    return numba.njit(**_HELPER_OPTIONS)(function)
