"""Large arrays that stay on disk, and are read only where they are touched."""

import shutil
import tempfile
from typing import IO, Any

import numpy as np

from invrec.geometry.matrices import Array

LEAST_MAPPED = 16 * 2**20
"""Bytes. A smaller array is simply read."""


def mapped(file: str | IO[bytes], dtype: Any, shape: tuple[int, ...]) -> Array:
    """Writing to it changes nothing in the file."""
    return np.memmap(file, dtype, "c", 0, shape)


def mapped_copy(stream: IO[bytes], dtype: Any, shape: tuple[int, ...]) -> Array:
    """The rest of a stream, from a nameless file of its own. A process dies if another truncates what it has mapped."""
    with tempfile.TemporaryFile(prefix="invrec-") as copy:
        shutil.copyfileobj(stream, copy, LEAST_MAPPED)
        return mapped(copy, dtype, shape)
