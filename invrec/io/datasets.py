"""Labelled data sets, in the layouts that people have."""

import os
import re
import zipfile
from functools import partial
from pathlib import Path, PurePosixPath
from posixpath import normpath
from typing import Any

import numpy as np

from invrec.errors import BadInput, unreadable
from invrec.geometry.matrices import Array
from invrec.io.arrays import paired, read_idx, read_npz
from invrec.io.images import Member, has_image_signature, looks_like_image_name
from invrec.io.label_tables import read_label_table
from invrec.io.sources import File, Listing, composed, list_archive, list_folder, read_bytes

_WRAPPERS = ("", "images", "img", "imgs", "pictures", "photos", "examples", "data")
_TABLES = (".csv", ".tsv")
_IDX_IMAGES = re.compile(r"images([-._]?)idx3", re.IGNORECASE)
_NUMBERED = re.compile(r"(.+?)(?:[-_ ]+\d+| ?\(\d+\))")


def load_dataset(path: str | os.PathLike[str], *, encoding: str | None = None) -> tuple[Any, Array]:
    """Find a data set's images and labels, ready for ``fit``. Image files are listed, not yet read.

    Parameters
    ----------
    path : path
        A folder with a folder a class; a flat folder with the label in each file's name (``apple-3.png`` or
        ``apple.png``); a CSV of paths and labels; an ``.npz``; an IDX file of images, beside its labels; or a zip of
        any of these.
    encoding : str or None, default=None
        A CSV's code page, such as "cp1251", for when it cannot be told.

    Returns
    -------
    X : list of paths, or an array for ``.npz`` and IDX
    y : array
        Labels from names and tables are text, as typed.

    Examples
    --------
    >>> from invrec import load_dataset
    >>> from PIL import Image
    >>> Path("parts").mkdir()
    >>> for name in ("04-1.png", "04-2.png", "washer.png"):
    ...     Image.new("L", (8, 8)).save(Path("parts", name))
    >>> load_dataset("parts")[1].tolist()
    ['04', '04', 'washer']
    """
    path = Path(path)
    try:
        if path.is_dir():
            return _from_listing(list_folder(path), str(path), encoding)
        with path.open("rb") as file:
            head = file.read(32)
    except OSError as error:
        raise unreadable(error, str(path)) from error
    if head[:2] == b"PK" and (zipfile.is_zipfile(path) or head[2:4] == b"\3\4"):
        listing = list_archive(path)
        if listing and all(name.suffix == ".npy" for name in listing):
            return paired(*read_npz(str(path)), str(path))
        if PurePosixPath("[Content_Types].xml") in listing:
            raise BadInput("this is a spreadsheet or document; save the table as CSV", str(path))
        return _from_listing(listing, str(path), encoding)
    if _IDX_IMAGES.search(path.name) or head[:2] == b"\x1f\x8b" or head[:3] == b"\0\0\x08":
        return _from_idx({PurePosixPath(p.name): str(p) for p in path.parent.iterdir()}, PurePosixPath(path.name))
    if has_image_signature(head):
        raise BadInput("this is one image; give the folder that holds the examples", str(path))
    files, labels = read_label_table(str(path), partial(_on_disk, path.parent), encoding)
    return files, np.array(labels)


def _from_listing(listing: Listing, name: str, encoding: str | None) -> tuple[Any, Array]:
    images = [path for path, file in listing.items() if is_image(file)]
    if not images:
        return _from_arrays(listing, name)
    # Archives and downloads often wrap everything in one folder more.
    root = PurePosixPath(os.path.commonpath([path.parent for path in images]))
    for table in sorted(
        path for path in listing if path.suffix.lower() in _TABLES and root.is_relative_to(path.parent)
    ):
        locate = partial(_in_listing, listing, {str(path).casefold(): path for path in listing}, table.parent)
        if _names_images(read_bytes(listing[table]), images):
            files, labels = read_label_table(listing[table], locate, encoding)
            return files, np.array(labels)
    images.sort(
        key=lambda path: [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", str(path)))]
    )
    # Where every image is in one folder, that folder is their class, unless it is a mere wrapper.
    wrapped = isinstance(listing[images[0]], Member) and len(root.parts) == 1
    if all(path.parent == root for path in images) and root.name.casefold() not in _WRAPPERS and not wrapped:
        root = root.parent
    inner = [path.relative_to(root) for path in images]
    if len({path.parts[0] for path in inner} & {"train", "test", "val"}) > 1 and all(len(p.parts) > 2 for p in inner):
        raise BadInput("this holds separate sets (train, test); give the folder of one of them", name)
    labels = [path.parts[0] if len(path.parts) > 1 else _label_in(path.stem) for path in inner]
    return [listing[path] for path in images], np.array(labels)


def _label_in(stem: str) -> str:
    numbered = _NUMBERED.fullmatch(stem)
    return numbered[1] if numbered else stem


def is_image(file: File) -> bool:
    """By name or by content: a damaged image must be reported, not passed over."""
    if looks_like_image_name(str(file)):
        return True
    try:
        if isinstance(file, Member):
            return has_image_signature(file.read_bytes(32))
        with open(file, "rb") as stream:
            return has_image_signature(stream.read(32))
    except OSError as error:
        raise unreadable(error, str(file)) from error


def _names_images(table: bytes, images: list[PurePosixPath]) -> bool:
    """Whether a table beside the images lists them; it might be a mere list of species."""
    text = table.replace(b"\0", b"").lower()
    return any(image.name[-6:].lower().encode("ascii", "ignore") in text for image in images[:200] if image.suffix)


def _from_arrays(listing: Listing, name: str) -> tuple[Array, Array]:
    sets = sorted(path for path in listing if _IDX_IMAGES.search(path.name) or path.suffix.lower() == ".npz")
    training = [path for path in sets if "train" in path.name.lower()]
    if not sets:
        raise BadInput("no images were found", name)
    # The same file, zipped and unzipped, is one set.
    if len({str(path).removesuffix(".gz") for path in training or sets}) > 1:
        raise BadInput(f"several data sets were found ({', '.join(map(str, sets))}); name one", name)
    chosen = (training or sets)[0]
    return paired(*read_npz(listing[chosen]), name) if chosen.suffix.lower() == ".npz" else _from_idx(listing, chosen)


def _from_idx(listing: Listing, images: PurePosixPath) -> tuple[Array, Array]:
    if not _IDX_IMAGES.search(images.name):
        raise BadInput("expected an IDX file of images, named like train-images-idx3-ubyte", str(listing[images]))
    wanted = _IDX_IMAGES.sub(r"labels\1idx1", images.name).removesuffix(".gz")
    for path, file in listing.items():
        if path.parent == images.parent and path.name.removesuffix(".gz").lower() == wanted.lower():
            return paired(read_idx(listing[images]), read_idx(file), str(listing[images]))
    raise BadInput(f"its labels, {wanted}, are not beside it", str(listing[images]))


def _on_disk(folder: Path, typed: str) -> tuple[File, bool]:
    """As the file system that the table was typed on would find it: any case, either slash."""
    path = folder
    for part in Path(typed.replace("\\", "/")).parts:
        if not os.path.exists(path / part) and os.path.isdir(path):
            alike = [name for name in os.listdir(path) if composed(name).casefold() == composed(part).casefold()]
            part = alike[0] if len(alike) == 1 else part
        path /= part
    return str(path), os.path.isfile(path)


def _in_listing(
    listing: Listing, folded: dict[str, PurePosixPath], folder: PurePosixPath, typed: str
) -> tuple[File, bool]:
    path = PurePosixPath(normpath(folder / composed(typed).replace("\\", "/")))
    path = path if path in listing else folded.get(str(path).casefold(), path)
    if path in listing:
        return listing[path], True
    inner, some = next(iter(listing.items()))
    if isinstance(some, Member):
        return Member(some.archive, str(path)), False
    return _on_disk(Path(some).parents[len(inner.parts) - 1] / folder, typed)
