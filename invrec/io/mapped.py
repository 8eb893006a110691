"""Large arrays that stay in their files, and are read only where they are touched."""

import os
from typing import IO, Any

import numpy as np

from invrec.geometry.matrices import Array

LEAST_MAPPED = 16 * 2**20
"""Bytes. A smaller array is simply read."""


def mapped(file: str | IO[bytes], offset: int, dtype: Any, shape: tuple[int, ...]) -> Array:
    """Writing to it changes nothing in the file."""
    array: Any = np.memmap(file, dtype, "c", offset, shape)
    array.identity = _identity(os.stat(file) if isinstance(file, str) else os.fstat(file.fileno())), array.nbytes
    return array


def place_of(array: Any) -> tuple[str, int] | None:
    """The file and the offset of a whole `mapped` array, unless another file has taken that name since."""
    if not hasattr(array, "identity") or not array.filename or not os.path.exists(array.filename):
        return None
    is_same = array.identity == (_identity(os.stat(array.filename)), array.nbytes)
    return (str(array.filename), array.offset) if is_same else None


def _identity(status: os.stat_result) -> tuple[int, ...]:
    return status.st_dev, status.st_ino, status.st_mtime_ns
