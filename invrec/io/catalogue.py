"""A listing, with its images told apart, and a way to find the files that tables and annotations name."""

import os
import re
from collections import defaultdict
from functools import cached_property
from itertools import takewhile
from pathlib import Path, PurePosixPath
from posixpath import normpath

from invrec.errors import BadInput
from invrec.io.images import is_image
from invrec.io.sources import File, Listing, Member, composed, list_folder, natural_order
from invrec.io.splits import split_of

ANNOTATION_SUFFIXES = (".json", ".xml", ".yaml", ".yml")
_IGNORE = ".ignore.png"
_USUAL_FOLDERS = {"images", "jpegimages"}
_PREVIEW = re.compile(
    r"visuali[sz]|preview|thumb|overlay|segmentation(class|object)|(\b|_)(masks?|viz|vis)(\b|_)", re.IGNORECASE
)


def is_preview(path: PurePosixPath) -> bool:
    """Or a mask, by its name. Exports put those beside the images."""
    return bool(_PREVIEW.search(str(path)))


def is_ignore_mask(path: PurePosixPath) -> bool:
    return path.name.casefold().endswith(_IGNORE)


def ignore_mask_beside(picture: File) -> File | None:
    """For an image on disk that a table names."""
    if not isinstance(picture, str):
        return None
    return next(
        (name + _IGNORE for name in (os.path.splitext(picture)[0], picture) if os.path.isfile(name + _IGNORE)), None
    )


class Catalogue:
    def __init__(self, listing: Listing, name: str, encoding: str | None = None, is_one_file: bool = False) -> None:
        """``encoding`` is that of any text that is not Unicode. ``is_one_file``: the rest only lies about that file."""
        self.listing, self.name, self.encoding, self.is_one_file = listing, name, encoding, is_one_file
        self._folded = {str(path).casefold(): path for path in listing}

    @cached_property
    def images(self) -> list[PurePosixPath]:
        images = [path for path, file in self.listing.items() if not is_ignore_mask(path) and is_image(file)]
        return sorted(images, key=natural_order)

    @cached_property
    def ignore_masks(self) -> dict[File, File]:
        """``NAME.ignore.png``, by the image that it lies beside."""
        masks = [path for path in self.listing if is_ignore_mask(path)]
        if not masks:
            return {}
        wanted = {str(path).casefold().removesuffix(_IGNORE): path for path in masks}
        pairs = [
            (picture, mask)
            for picture in self.images
            if (mask := wanted.get(str(picture.with_suffix("")).casefold()) or wanted.get(str(picture).casefold()))
        ]
        for mask in set(masks) - {mask for _, mask in pairs}:
            raise BadInput("no example of that name lies beside this ignore mask", str(self.listing[mask]))
        return {self.listing[picture]: self.listing[mask] for picture, mask in pairs}

    def ending(self, *suffixes: str) -> list[PurePosixPath]:
        return sorted((path for path in self.listing if path.suffix.lower() in suffixes), key=natural_order)

    def lookup(self, path: PurePosixPath) -> PurePosixPath | None:
        """In any case, as the file system that a name was typed on would find it."""
        return path if path in self.listing else self._folded.get(str(path).casefold())

    def lookup_any(self, path: PurePosixPath) -> PurePosixPath | None:
        """`lookup`, for a folder too."""
        return self.lookup(path) or self._folders.get(str(path).casefold())

    @cached_property
    def _folders(self) -> dict[str, PurePosixPath]:
        return {
            str(each).casefold(): each
            for folder in {path.parent for path in self.listing}
            for each in (folder, *folder.parents)
        }

    def locate(self, folder: PurePosixPath, typed: str) -> tuple[File, bool]:
        """A path as it is typed in a file of ``folder``, and whether it exists."""
        path = _joined(folder, typed)
        if found := self.lookup(path):
            return self.listing[found], True
        if os.path.isdir(self.name):
            return on_disk(Path(self.name, folder), typed)
        return Member(os.path.realpath(self.name), str(path)), False

    def picture_for(self, annotation: PurePosixPath, typed: str) -> tuple[File, str]:
        """The image that an annotation means, and its set. Exports name it from some root of their own."""
        wanted = _joined(PurePosixPath(), typed)
        split = split_of(annotation, by_file_name=annotation.stem != wanted.stem)
        file, exists = self.locate(annotation.parent, typed)
        if exists:  # the folders above an export say nothing of its sets
            return file, split if wanted.is_absolute() else split_of(_joined(annotation.parent, typed)) or split
        alike = self._by_stem[wanted.stem.casefold()] or self._by_stem[wanted.name.casefold()]
        if not alike:
            raise BadInput(f"its image, {typed}, is missing")

        def nearness(path: PurePosixPath) -> tuple[int, ...]:
            shared_end = shared_start(path.parts[::-1], wanted.parts[::-1])
            is_usual = not _USUAL_FOLDERS.isdisjoint(map(str.casefold, path.parts))
            return (
                not is_preview(path),
                shared_end,
                split_of(path) == split,
                shared_start(path.parts, annotation.parts),
                is_usual,
            )

        best, *others = sorted(alike, key=nearness, reverse=True)
        if others and nearness(others[0]) == nearness(best):
            raise BadInput(f"its image, {typed}, may be {best} or {others[0]}")
        return self.listing[best], split_of(best) or split

    @cached_property
    def _by_stem(self) -> defaultdict[str, list[PurePosixPath]]:
        index = defaultdict(list)
        for path in self.images:
            index[path.stem.casefold()].append(path)
        return index


def catalogue_of(path: Path, encoding: str | None = None) -> Catalogue:
    """Of a folder, with the annotations that belong to it; or of one annotation file, with the images about it."""
    if not path.is_dir():
        is_apart = path.resolve().parent.name.lower() in ("annotations", "labels")
        root = os.path.normpath(path.parent / (".." if is_apart else "."))
        rivals = (*ANNOTATION_SUFFIXES, *[".txt"] * (path.suffix.lower() in (".json", ".xml")))
        files = list_folder(Path(root)).items()
        return Catalogue(
            {p: f for p, f in files if p.suffix.lower() not in rivals or path.samefile(str(f))}, root, encoding, True
        )
    listing, whole = list_folder(path), path.resolve()
    rows = Path(re.sub(r"^(.*/|)image(s?)(/|$)", r"\1label\2\3", whole.as_posix()))  # where YOLO keeps them
    if rows != whole and rows.is_dir():
        listing |= {"labels" / inner: file for inner, file in list_folder(rows).items() if inner.suffix == ".txt"}
    return Catalogue(listing, str(path), encoding)


def shared_start(first: tuple[str, ...], second: tuple[str, ...]) -> int:
    """How many of their first parts two paths share."""
    return len(list(takewhile(bool, map(str.__eq__, first, second))))


def _joined(folder: PurePosixPath, typed: str) -> PurePosixPath:
    return PurePosixPath(normpath(folder / composed(typed).replace("\\", "/")))


def on_disk(folder: Path, typed: str) -> tuple[File, bool]:
    """As `Catalogue.locate`, with no listing: any case, either slash."""
    path = folder
    for part in Path(typed.replace("\\", "/")).parts:
        if not os.path.exists(path / part) and os.path.isdir(path):
            alike = [name for name in os.listdir(path) if composed(name).casefold() == composed(part).casefold()]
            part = alike[0] if len(alike) == 1 else part
        path /= part
    return str(path), os.path.isfile(path)
