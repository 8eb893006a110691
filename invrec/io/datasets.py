"""Labelled data sets, in the layouts that people have."""

import os
import re
import warnings
import zipfile
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from invrec.errors import BadInput, some_of
from invrec.geometry.matrices import Array
from invrec.io import splits
from invrec.io.annotations.formats import FORMATS, catalogue_round, read_annotations, unread_annotations
from invrec.io.annotations.scenes import Annotations, Crop
from invrec.io.arrays import paired, read_idx, read_npz
from invrec.io.catalogue import ANNOTATION_SUFFIXES, Catalogue, catalogue_of, ignore_mask_beside, on_disk
from invrec.io.folders import labels_by_name
from invrec.io.frames import looks_like_video
from invrec.io.images import HEAD_BYTES, has_image_signature
from invrec.io.label_tables import NotLabels, read_label_table
from invrec.io.sources import File, Listing, composed, list_archive, read_head, read_text_bytes

_IDX_IMAGES = re.compile(r"images([-._]?)idx3", re.IGNORECASE)
_PROBED_NAMES = 200  # of images, that are sought in a table


@dataclass(frozen=True)
class Dataset:
    X: Any
    y: Array
    source: str
    """Where the labels came from."""
    notes: list[str] = field(default_factory=list)
    """What was chosen or skipped."""
    annotations: Annotations | None = None
    masks: dict[File, File] = field(default_factory=dict)
    """The ignore mask of each image that has one."""

    def ignore(self) -> list[File | None] | None:
        """As `Recognizer.fit` takes it."""
        return list(map(self._mask_of, self.X)) if self.masks else None

    def _mask_of(self, item: File) -> File | None:
        if isinstance(item, Crop):
            return replace(item, picture=self.masks[item.picture], is_mask=True) if item.picture in self.masks else None
        return self.masks.get(item)

    @property
    def faults(self) -> list[BadInput]:
        return self.annotations.faults if self.annotations else []


def load_dataset(path: str | os.PathLike[str], *, encoding: str | None = None) -> tuple[Any, Array]:
    """Find a data set's images and labels, ready for ``fit``. Image files are listed, not yet read.

    Whatever is skipped, or taken one way where another is plausible, gets a warning. Of several sets, the training
    set is taken.

    Parameters
    ----------
    path : path
        A folder with a folder a class; a flat folder with the label in each file's name (``apple-3.png`` or
        ``apple.png``); a CSV of paths and labels; images with annotations (COCO, YOLO, Pascal VOC, LabelMe,
        CVAT or Create ML), or one file of those; an ``.npz``; an IDX file of images, beside its labels; or a zip
        of any of these.
    encoding : str or None, default=None
        The code page of a CSV, of class names or of a zip's names, such as "cp1251", for when it cannot be told.

    Returns
    -------
    X : list of paths, or an array for ``.npz`` and IDX
        An annotated object is an item that `load_image` and every estimator read as its crop, with any mask as alpha.
    y : array
        Labels from names and tables are text, as typed.

    Examples
    --------
    >>> from invrec import load_dataset
    >>> from pathlib import Path
    >>> from PIL import Image
    >>> Path("parts").mkdir()
    >>> for name in ("04-1.png", "04-2.png", "washer.png"):
    ...     Image.new("L", (8, 8)).save(Path("parts", name))
    >>> load_dataset("parts")[1].tolist()
    ['04', '04', 'washer']
    """
    dataset = read_dataset(Path(path), encoding)
    for fault in dataset.faults:
        raise fault
    if not len(dataset.y):
        raise BadInput("its annotations hold no objects", os.fspath(path))
    unused = ["its ignore masks are not part of X; pass them to fit as ignore="] * bool(dataset.masks)
    for note in dataset.notes + unused:
        warnings.warn(f"{os.fspath(path)}: {note}", stacklevel=2)
    return dataset.X, dataset.y


def load_scenes(path: str | os.PathLike[str], *, encoding: str | None = None) -> tuple[list[Any], list[list[Any]]]:
    """Find annotated scenes, ready for `Recognizer.calibrate` and `score_scenes`. The images are not yet read.

    Of several sets, the training set is taken, with a warning.

    Parameters
    ----------
    path : path
        Images with any annotations that `load_dataset` reads; one file of those; or a zip.
    encoding : str or None, default=None
        The code page of the class names, such as "gbk", for when it cannot be told.

    Returns
    -------
    X : list of paths
    y : for each of them, a list of (label, box)
        A box is (x0, y0, x1, y1), with pixel centres at integers. The label is text; or None for a crowd or an
        object that is marked as difficult, which count neither way.

    Examples
    --------
    >>> from pathlib import Path
    >>> from PIL import Image
    >>> from invrec import load_scenes
    >>> Path("bench").mkdir()
    >>> Image.new("L", (40, 20)).save("bench/first.png")
    >>> _ = Path("bench/first.txt").write_text("0 0.5 0.5 0.25 0.5"), Path("bench/classes.txt").write_text("nut")
    >>> load_scenes("bench")[1]
    [[('nut', (14.5, 4.5, 24.5, 14.5))]]
    """
    dataset = read_dataset(Path(path), encoding, "calibrate")
    if dataset.annotations is None:
        raise BadInput(f"no {FORMATS} annotations were found", os.fspath(path))
    for fault in dataset.faults:
        raise fault
    for note in dataset.annotations.notes:
        warnings.warn(f"{os.fspath(path)}: {note}", stacklevel=2)
    scenes = dataset.annotations.scenes
    return [scene.picture for scene in scenes], [
        [
            (None if each.is_crowd or each.is_difficult else each.label, tuple((each.box - 0.5).tolist()))
            for each in scene.things
        ]
        for scene in scenes
    ]


def one_example(path: Path) -> Dataset:
    """An image, with its name for its label and any ignore mask beside it."""
    masks: dict[File, File] = {str(path): mask} if (mask := ignore_mask_beside(str(path))) else {}
    return Dataset([str(path)], np.array([composed(path.stem)]), "its name", masks=masks)


def read_dataset(path: Path, encoding: str | None = None, purpose: str = "train") -> Dataset:
    """``purpose``, "train" or "test", chooses among several sets."""
    name = str(path)
    if path.is_dir():
        return _from_catalogue(catalogue_of(path, encoding), encoding, purpose)
    head = read_head(name, HEAD_BYTES)
    if head[:2] == b"PK" and (zipfile.is_zipfile(path) or head[2:4] == b"\3\4"):
        listing = list_archive(path, encoding)
        if listing and all(member.suffix == ".npy" for member in listing):
            return Dataset(*paired(*read_npz(name), name), "its arrays")
        if PurePosixPath("[Content_Types].xml") in listing:
            raise BadInput("this is a spreadsheet or document; save the table as CSV", name)
        return _from_catalogue(Catalogue(listing, name, encoding), encoding, purpose)
    if has_image_signature(head):
        raise BadInput("this is one image; give the folder that holds the examples", name)
    if looks_like_video(head):
        raise BadInput("this is a video, not a data set; 'invrec track' follows an object through one", name)
    if _IDX_IMAGES.search(path.name) or head[:2] == b"\x1f\x8b" or head[:3] == b"\0\0\x08":
        return _from_idx({PurePosixPath(p.name): str(p) for p in path.parent.iterdir()}, PurePosixPath(path.name))
    if path.suffix.lower() in ANNOTATION_SUFFIXES:
        if annotations := read_annotations(catalogue := catalogue_round(path, encoding), purpose):
            return replace(_from_annotations(annotations), masks=catalogue.ignore_masks)
        raise BadInput(f"no {FORMATS} annotations were found", name)
    files, labels = read_label_table(name, partial(on_disk, path.parent), encoding)
    masks = {file: mask for file in files if (mask := ignore_mask_beside(file))}
    return Dataset(files, np.array(labels), f"the table {name}", masks=masks)


def _from_catalogue(catalogue: Catalogue, encoding: str | None, purpose: str) -> Dataset:
    return replace(_labelled(catalogue, encoding, purpose), masks=catalogue.ignore_masks)


def _labelled(catalogue: Catalogue, encoding: str | None, purpose: str) -> Dataset:
    if annotations := read_annotations(catalogue, purpose):
        return _from_annotations(annotations)
    if not catalogue.images:
        return _from_arrays(catalogue, purpose)
    tables, notes = _label_tables(catalogue, encoding)
    notes += unread_annotations(catalogue)
    if tables:
        dataset = _from_tables(catalogue, tables, purpose)
        return replace(dataset, notes=notes + dataset.notes)
    labels, source, more = labels_by_name(catalogue, purpose)
    return Dataset([catalogue.listing[path] for path in labels], np.array(list(labels.values())), source, notes + more)


def _from_annotations(annotations: Annotations) -> Dataset:
    crops = [Crop(scene.picture, thing, at) for scene in annotations.scenes for at, thing in enumerate(scene.things)]
    single = [crop for crop in crops if crop.thing.parts or not crop.thing.is_crowd]
    notes = [f"{len(crops) - len(single)} boxes round crowds are no examples"] * (len(single) < len(crops))
    labels = np.array([crop.thing.label for crop in single])
    return Dataset(single, labels, f"{annotations.format} annotations", annotations.notes + notes, annotations)


def _label_tables(
    catalogue: Catalogue, encoding: str | None
) -> tuple[dict[PurePosixPath, tuple[list[File], list[str]]], list[str]]:
    tables, notes = {}, []
    for path in catalogue.ending(".csv", ".tsv"):
        below = [image for image in catalogue.images if image.is_relative_to(path.parent)] or catalogue.images
        if _names_images(read_text_bytes(catalogue.listing[path]), below):
            try:
                tables[path] = read_label_table(catalogue.listing[path], partial(_locate, catalogue, path), encoding)
            except NotLabels as error:
                notes.append(f"{path} was not taken for labels: {error.cause}")
    return tables, notes


def _locate(catalogue: Catalogue, table: PurePosixPath, typed: str) -> tuple[File, bool]:
    """``train.csv`` often names the images in ``train/`` without that folder."""
    file, exists = catalogue.locate(table.parent, typed)
    try:
        return (file, exists) if exists or "." not in typed else (catalogue.picture_for(table, typed)[0], True)
    except BadInput:
        return file, False


def _names_images(table: bytes, images: list[PurePosixPath]) -> bool:
    """Whether a table beside the images lists them; it might be a mere list of species."""
    text, probes = table.replace(b"\0", b"").lower(), images[:: len(images) // _PROBED_NAMES + 1]
    return any(image.name[-6:].lower().encode("ascii", "ignore") in text for image in probes if image.suffix)


def _from_tables(
    catalogue: Catalogue, tables: dict[PurePosixPath, tuple[list[File], list[str]]], purpose: str
) -> Dataset:
    sets = {path: splits.split_of(path, by_file_name=True) for path in tables}
    chosen = splits.preferred(sets.values(), purpose)
    path, *rivals = (path for path in tables if sets[path] == chosen)
    if rivals:
        raise BadInput(f"several tables give labels ({some_of([path, *rivals])}); give one of them", catalogue.name)
    files, labels = tables[path]
    notes, listed = splits.choice_note(chosen, list(sets.values()), "labels"), set(files)
    if len(tables) == 1 and (unlisted := [each for each in catalogue.images if catalogue.listing[each] not in listed]):
        notes.append(f"images that {path} does not list were skipped: {some_of(unlisted)}")
    folders = [PurePosixPath(str(file).replace("\\", "/")).parent.name for file in files]
    if set(folders) & set(labels) and len(set(folders)) > 1 and folders != labels:
        notes.append(f"the labels were taken from {path}, though the names of the folders say otherwise")
    return Dataset(files, np.array(labels), f"the table {catalogue.listing[path]}", notes)


def _from_arrays(catalogue: Catalogue, purpose: str) -> Dataset:
    listing, name = catalogue.listing, catalogue.name
    found = sorted(path for path in listing if _IDX_IMAGES.search(path.name) or path.suffix.lower() == ".npz")
    if not found:
        raise BadInput("no images were found", name)
    sets = ["test" if "t10k" in path.name else splits.split_of(path, by_file_name=True) for path in found]
    chosen = splits.preferred(sets, purpose)
    paths = [path for path, split in zip(found, sets, strict=True) if split == chosen]
    if len({str(path).removesuffix(".gz") for path in paths}) > 1:  # one file, zipped and unzipped, is one set
        raise BadInput(f"several data sets were found ({some_of(found)}); name one", name)
    if paths[0].suffix.lower() == ".npz":
        dataset = Dataset(*paired(*read_npz(listing[paths[0]]), name), f"the arrays of {paths[0]}")
    else:
        dataset = _from_idx(listing, paths[0])
    return replace(dataset, notes=splits.choice_note(chosen, sets, "arrays"))


def _from_idx(listing: Listing, images: PurePosixPath) -> Dataset:
    if not _IDX_IMAGES.search(images.name):
        raise BadInput("expected an IDX file of images, named like train-images-idx3-ubyte", str(listing[images]))
    wanted = _IDX_IMAGES.sub(r"labels\1idx1", images.name).removesuffix(".gz")
    for path, file in listing.items():
        if path.parent == images.parent and path.name.removesuffix(".gz").lower() == wanted.lower():
            return Dataset(*paired(read_idx(listing[images]), read_idx(file), str(listing[images])), str(file))
    raise BadInput(f"its labels, {wanted}, are not beside it", str(listing[images]))
