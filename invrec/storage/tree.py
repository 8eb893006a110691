"""The manifest's tree of values, whose larger leaves are members of the archive. ``models/README.md`` has the nodes."""

import io
import zipfile
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from invrec.io.arrays import read_array
from invrec.io.mapped import LEAST_MAPPED
from invrec.storage import estimators, foreign

_WORTH_DEFLATING = 0.9  # of its size; images are packed already, and inflating them would only slow the loading


@dataclass
class Writer:
    archive: zipfile.ZipFile
    untrusted: set[str] = field(default_factory=set)
    """The types that a caller will have to vouch for."""

    def encode(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if kind is list or kind is tuple:
            return {kind.__name__: self._each(value)}
        if kind is dict and all(type(key) is str for key in value):
            return {"dict": self._entries(value)}
        if isinstance(value, PurePath):
            return {"path": value.as_posix()}
        if kind is np.ndarray and value.dtype.hasobject:
            return {"objects": self._each(value.ravel()), "shape": value.shape}
        if kind in (np.ndarray, np.memmap) or isinstance(value, np.generic):
            return {"array" if isinstance(value, np.ndarray) else "scalar": self._store_array(value)}
        if kind is Pipeline:
            options = {name: each for name, each in value.get_params(deep=False).items() if name != "steps" and each}
            return {"pipeline": self.encode(value.steps), "options": self.encode(options)}
        if estimators.is_ours(kind):
            return {"estimator": kind.__name__} | self._entries(estimators.export(value))
        data, untrusted = foreign.dumps(value)
        self.untrusted |= untrusted
        return {"skops": self._store("skops", data)}

    def _each(self, values: Iterable[Any]) -> list[Any]:
        return list(map(self.encode, values))

    def _entries(self, values: dict[str, Any]) -> dict[str, Any]:
        return dict(zip(values, self._each(values.values()), strict=True))

    def _store_array(self, array: Any) -> str:
        if array.nbytes < LEAST_MAPPED:
            np.save(buffer := io.BytesIO(), array, allow_pickle=False)
            return self._store("npy", buffer.getvalue())
        entry = zipfile.ZipInfo(f"{len(self.archive.namelist())}.npy")  # as it is, so that it can be mapped
        with self.archive.open(entry, "w", force_zip64=True) as member:
            np.lib.format.write_array(member, array, allow_pickle=False)
        return entry.filename

    def _store(self, suffix: str, data: bytes) -> str:
        name, sample = f"{len(self.archive.namelist())}.{suffix}", data[len(data) // 2 :][:65536]
        deflates = len(zlib.compress(sample, 1)) < _WORTH_DEFLATING * len(sample)
        self.archive.writestr(name, data, zipfile.ZIP_DEFLATED if deflates else zipfile.ZIP_STORED)
        return name


@dataclass
class Reader:
    archive: zipfile.ZipFile
    format: int
    trusted: set[str]

    def decode(self, node: Any) -> Any:
        match node:
            case None | bool() | int() | float() | str():
                return node
            case {"list": items}:
                return list(map(self.decode, items))
            case {"tuple": items}:
                return tuple(map(self.decode, items))
            case {"dict": items}:
                return {key: self.decode(item) for key, item in items.items()}
            case {"path": path}:
                return Path(path)
            case {"objects": items, "shape": shape}:
                return np.fromiter(map(self.decode, items), object, len(items)).reshape(shape)
            case {"array": name}:
                return read_array(self.archive, name, may_map=True)
            case {"scalar": name}:
                return read_array(self.archive, name)[()]
            case {"pipeline": steps}:
                return Pipeline(self.decode(steps), **self.decode(node.get("options", {"dict": {}})))
            case {"estimator": name, **record} if name in estimators.OUR_ESTIMATORS:
                estimator = object.__new__(estimators.public(name))
                estimators.restore(estimator, self.decode({"dict": record}))
                return estimator
            case {"skops": name}:
                return foreign.loads(self.archive.read(name), self.format, self.trusted)
        raise ValueError(f"unknown entry {str(node)[:60]}")
