"""Data sets that are arrays: ``.npz`` and MNIST's IDX."""

import gzip
import math
import struct
import zipfile
import zlib
from contextlib import suppress
from typing import IO

import numpy as np

from invrec.errors import BadInput, check_unpacked, reading
from invrec.geometry.matrices import Array
from invrec.io.mapped import LEAST_MAPPED, mapped_copy
from invrec.io.sources import File, open_file, read_head

_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_NPZ_NAMES = (
    ("x", "y"),
    ("images", "labels"),
    ("data", "target"),
    ("images", "target"),
    ("data", "labels"),
    ("x_train", "y_train"),
    ("train_images", "train_labels"),
    ("arr_0", "arr_1"),
)


def _opened(file: File) -> IO[bytes]:
    with reading(str(file)):
        return open_file(file)


def read_idx(file: File) -> Array:
    try:
        with _opened(file) as raw, gzip.GzipFile(fileobj=raw) if read_head(file, 2) == b"\x1f\x8b" else raw as stream:
            zero, code, axes = struct.unpack(">HBB", stream.read(4))
            if zero or code not in _IDX_TYPES or not 1 <= axes <= 4:
                raise BadInput("not an IDX file", str(file))
            shape, dtype = struct.unpack(f">{axes}I", stream.read(4 * axes)), np.dtype(_IDX_TYPES[code])
            size = math.prod(shape) * dtype.itemsize
            check_unpacked(size, str(file))
            body = stream.read(size + 1)
    except (struct.error, OSError, EOFError, zlib.error) as error:
        raise BadInput(f"the IDX file is damaged or cut off ({error})", str(file)) from error
    if len(body) != size:
        raise BadInput(f"the IDX file is damaged or cut off: shape {shape} needs {size} bytes", str(file))
    return np.frombuffer(body, dtype).reshape(shape).astype(dtype.newbyteorder("="))


def can_be_mapped(entry: zipfile.ZipInfo) -> bool:
    is_plain = entry.compress_type == zipfile.ZIP_STORED and entry.compress_size == entry.file_size
    return is_plain and entry.filename.endswith(".npy") and entry.file_size >= LEAST_MAPPED


def read_array(archive: zipfile.ZipFile, name: str, *, may_map: bool = False) -> Array:
    """One ``.npy`` member. Its header is checked first, since numpy allocates whatever a header asks for.

    With ``may_map``, a large one stays on disk.
    """
    with archive.open(name) as member:
        version = np.lib.format.read_magic(member)
        read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, is_by_columns, dtype = read_header(member)
        if dtype.hasobject:
            raise ValueError(f"{name} holds Python objects, which only pickle could load; save text as a string array")
        if math.prod(shape) * dtype.itemsize > archive.getinfo(name).file_size:
            raise ValueError(f"{name} is shorter than its shape, {shape}, needs")
        if may_map and can_be_mapped(archive.getinfo(name)) and not is_by_columns:
            with suppress(OSError):  # With no room for temporary files, it is read into memory.
                return mapped_copy(member, dtype, shape)
        member.seek(0)
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # zipfile compares the checksum only on reaching the end
            raise ValueError(f"{name} is longer than its shape, {shape}, needs")
        return array


def read_npz(file: File) -> tuple[Array, Array]:
    try:
        with _opened(file) as stream, zipfile.ZipFile(stream) as archive:
            check_unpacked(sum(entry.file_size for entry in archive.infolist()), str(file))
            names = {name.casefold().removesuffix(".npy"): name for name in archive.namelist()}
            for images, labels in _NPZ_NAMES:
                if images in names and labels in names:
                    return read_array(archive, names[images]), read_array(archive, names[labels])
    except BadInput:
        raise
    except Exception as error:  # zipfile and numpy raise many types for damaged data
        raise BadInput(f"the arrays cannot be read ({error})", str(file)) from error
    raise BadInput(
        f"expected arrays called X and y, or images and labels; found {', '.join(names) or 'none'}", str(file)
    )


def paired(images: Array, labels: Array, name: str) -> tuple[Array, Array]:
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if images.ndim < 2 or labels.ndim != 1 or len(images) != len(labels):
        raise BadInput(f"images of shape {images.shape} do not go with labels of shape {labels.shape}", name)
    return images, np.char.decode(labels, "utf-8", "replace") if labels.dtype.kind == "S" else labels
