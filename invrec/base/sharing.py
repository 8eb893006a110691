"""Pickling a model for workers. Those on this machine map its large arrays from one file, and so share them."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from cloudpickle import Pickler  # unlike pickle, this takes a user's lambdas

from invrec.io.mapped import LEAST_MAPPED, mapped


def dumps(value: Any, folder: Path | None = None) -> bytes:
    """Large arrays go to a ``folder`` that the workers can see."""
    file = io.BytesIO()
    _SharingPickler(file, folder).dump(value)
    return file.getvalue()


class _SharingPickler(Pickler):
    def __init__(self, file: io.BytesIO, folder: Path | None) -> None:
        super().__init__(file)
        self._folder, self._count = folder, 0

    def reducer_override(self, value: Any) -> Any:
        is_large = type(value) in (np.ndarray, np.memmap) and value.nbytes >= LEAST_MAPPED and not value.dtype.hasobject
        if self._folder is None or not is_large:
            return super().reducer_override(value)
        self._count += 1
        value.tofile(path := self._folder / str(self._count))
        return mapped, (str(path), value.dtype, value.shape)
