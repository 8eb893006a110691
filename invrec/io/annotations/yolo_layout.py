"""Which images a YOLO export holds, in which sets, and what its classes are called."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from posixpath import normpath
from typing import Any

from invrec.errors import BadInput
from invrec.io.annotations import values
from invrec.io.catalogue import Catalogue
from invrec.io.markup import parse_yaml, read_text
from invrec.io.sources import File, composed, list_folder, read_text_bytes
from invrec.io.splits import split_named, split_of

_NAME_LISTS = ("classes.txt", "_darknet.labels")
_HAS_NAMES = re.compile(rb"^\W*names\W*:", re.MULTILINE)
_LEVELS_ABOVE = 2  # at which a YAML file is sought for one set of an export, as for images/train


@dataclass(frozen=True)
class Layout:
    """What one file says of the images in its folder."""

    file: str
    folder: PurePosixPath
    names: dict[int, str]
    has_keypoints: bool = False
    sets: dict[PurePosixPath, set[str]] = field(default_factory=dict)
    """Its images, each with its sets. If it lists none, it has all those in its folder."""

    def holds(self, picture: PurePosixPath) -> bool:
        return picture in self.sets if self.sets else picture.is_relative_to(self.folder)


def is_name_list(path: PurePosixPath) -> bool:
    return path.name.lower() in _NAME_LISTS or path.suffix.lower() == ".names"


def with_outside_pictures(catalogue: Catalogue, yaml: Path) -> Catalogue:
    """A YAML file that is given by itself may have a ``path`` that leads out of its own folder."""
    content = _content(str(yaml), catalogue.encoding)
    typed = content and content.get("path")
    root = Path(yaml.parent, typed.replace("\\", "/")) if isinstance(typed, str) else yaml.parent
    if not root.is_dir() or root.resolve().is_relative_to(Path(catalogue.name).resolve()):
        return catalogue
    listing = {path: file for path, file in list_folder(root).items() if path.suffix.lower() not in (".yaml", ".yml")}
    return Catalogue(listing | {PurePosixPath(yaml.name): str(yaml)}, str(root), catalogue.encoding)


def layouts_of(catalogue: Catalogue) -> list[Layout]:
    """From YAML files; failing those, from plain lists of names."""
    inside = ((path.parent, catalogue.listing[path]) for path in catalogue.ending(".yaml", ".yml"))
    layouts = [each for folder, file in inside if (each := _from_yaml(catalogue, folder, file))]
    lists = [(path.parent, file) for path, file in catalogue.listing.items() if is_name_list(path)]
    if layouts or lists:
        return layouts or [_from_list(catalogue, *each) for each in lists]
    for files in _above(catalogue):
        layouts = [
            each for file in files if file.endswith((".yaml", ".yml")) and (each := _from_yaml(catalogue, None, file))
        ]
        layouts = layouts or [
            _from_list(catalogue, PurePosixPath(), each) for each in files if is_name_list(PurePosixPath(each))
        ]
        if layouts:
            return layouts
    return []


def layout_for(layouts: list[Layout], picture: PurePosixPath, rows: PurePosixPath) -> Layout | None:
    """The nearest that holds an image. A plain list of names may also lie beside the rows, or in a folder apart."""
    near = [each for each in layouts if each.holds(picture)]
    near = near or [each for each in layouts if not each.sets and is_name_list(PurePosixPath(each.file))]

    def nearness(layout: Layout) -> int:
        return max(len(PurePosixPath(os.path.commonpath([layout.folder, path])).parts) for path in (picture, rows))

    best = max(near, key=nearness, default=None)
    for other in near:
        if best and nearness(other) == nearness(best) and other.names != best.names:
            raise BadInput(
                f"its classes are not those of {best.file}, for the same images; give one of them", other.file
            )
    return best


def listed_sets(catalogue: Catalogue) -> dict[PurePosixPath, set[str]]:
    """Darknet and CVAT keep ``train.txt`` and its like, with an image on each line."""
    sets: dict[PurePosixPath, set[str]] = {}
    for path in catalogue.ending(".txt"):
        if split := split_named(path.stem):
            for picture in _listed(catalogue, path):
                sets.setdefault(picture, set()).add(split)
    return sets


def _above(catalogue: Catalogue) -> Iterator[list[str]]:
    for folder in Path(catalogue.name).resolve().parents[:_LEVELS_ABOVE] if os.path.isdir(catalogue.name) else ():
        if os.access(folder, os.R_OK):
            yield sorted(str(path) for path in folder.iterdir() if os.path.isfile(path))


def _content(file: File, encoding: str | None) -> dict[str, Any] | None:
    """None for a YAML file that names no classes, whatever else is wrong with it."""
    if not _HAS_NAMES.search(read_text_bytes(file).replace(b"\0", b"").replace(b"\r", b"\n").replace(b",", b"\n")):
        return None
    documents = parse_yaml(read_text(file, encoding), str(file))
    return next((each for each in documents if isinstance(each, dict) and "names" in each), None)


def _from_yaml(catalogue: Catalogue, folder: PurePosixPath | None, file: File) -> Layout | None:
    """``folder`` is None for a file above the catalogue, which gives only the names."""
    if (content := _content(file, catalogue.encoding)) is None:
        return None
    names = dict(enumerate(content["names"])) if isinstance(content["names"], list) else content["names"]
    if not (isinstance(names, dict) and all(str(n).isdecimal() and isinstance(names[n], str) for n in names)):
        raise BadInput("names must be a plain list of names, or a map from numbers to names", str(file))
    names, has_keypoints = {int(number): name for number, name in names.items()}, "kpt_shape" in content
    if folder is None:
        return (
            Layout(str(file), PurePosixPath(), names, has_keypoints) if _leads_here(catalogue, file, content) else None
        )
    typed = content.get("path")
    root = (isinstance(typed, str) and _existing(catalogue, folder, typed)) or folder
    sets: dict[PurePosixPath, set[str]] = {}
    for key, entries in content.items():
        for entry in entries if isinstance(entries, list) else [entries]:
            if split_named(key) and isinstance(entry, str) and entry:
                place = _existing(catalogue, root, entry) or _existing(catalogue, folder, entry)
                for picture in _pictures_at(catalogue, place) if place else ():
                    sets.setdefault(picture, set()).add(split_named(key))
    return Layout(str(file), root, names, has_keypoints, sets)


def _leads_here(catalogue: Catalogue, file: File, content: dict[str, Any]) -> bool:
    """Unless its ``path`` names another folder that exists."""
    root = Path(str(file)).parent / str(content.get("path", "."))
    return not os.path.isdir(root) or Path(catalogue.name).resolve().is_relative_to(root.resolve())


def _from_list(catalogue: Catalogue, folder: PurePosixPath, file: File) -> Layout:
    return Layout(str(file), folder, dict(enumerate(read_text(file, catalogue.encoding).rstrip().splitlines())))


def _existing(catalogue: Catalogue, folder: PurePosixPath, typed: str) -> PurePosixPath | None:
    """A file or folder, by the longest end of its path that is there: exports keep the paths of another machine."""
    path = composed(typed.strip()).replace("\\", "/")
    parts = PurePosixPath(path).parts
    whole = [] if path.startswith("/") else [PurePosixPath(normpath(folder / path))]
    ends = [folder.joinpath(*parts[start:]) for start in range(1, len(parts))]
    return next(filter(None, map(catalogue.lookup_any, whole + ends)), None)


def _pictures_at(catalogue: Catalogue, place: PurePosixPath) -> list[PurePosixPath]:
    if place.suffix.lower() == ".txt" and place in catalogue.listing:
        return _listed(catalogue, place)
    return [picture for picture in catalogue.images if picture.is_relative_to(place)]


def _listed(catalogue: Catalogue, path: PurePosixPath) -> list[PurePosixPath]:
    lines, images = read_text(catalogue.listing[path], catalogue.encoding).splitlines(), set(catalogue.images)
    found = (
        _existing(catalogue, path.parent, line) or _existing(catalogue, PurePosixPath(), line)
        for line in lines
        if line.strip()
    )
    return [each for each in found if each in images]


def sets_of(picture: PurePosixPath, layout: Layout | None, listed: dict[PurePosixPath, set[str]]) -> set[str]:
    return (layout and layout.sets.get(picture)) or listed.get(picture) or {split_of(picture)}


def class_name(layout: Layout, number: int) -> str:
    try:
        return values.name(layout.names[number])
    except BadInput as error:
        raise BadInput(f"class {number} has no name", layout.file) from error
