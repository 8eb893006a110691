"""YOLO: one text file a picture, with a row an object, in fractions of the picture's sides."""

import re
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np

from invrec.errors import BadInput
from invrec.io.annotations.scenes import Annotations, Scene, Thing
from invrec.io.catalogue import Catalogue
from invrec.io.images import image_size
from invrec.io.markup import parse_yaml
from invrec.io.sources import File, read_head, read_text_bytes
from invrec.io.splits import split_of
from invrec.io.tables import marked_text

_NAME_LISTS = ("classes.txt", "_darknet.labels")
_ROW = re.compile(rb"\W*\d+(\.0*)?([ \t]+[-+]?[\d.]+([eE][-+]?\d+)?){4}")


class _Names(NamedTuple):
    by_number: dict[int, str]
    has_keypoints: bool = False


def read_yolo(catalogue: Catalogue) -> Annotations | None:
    """None unless some picture has a file of rows."""
    rows_of = {picture: _rows_file(catalogue, picture) for picture in catalogue.images}
    files = [path for path in rows_of.values() if path]
    if not any(
        "labels" in map(str.lower, path.parts) or _ROW.match(read_head(catalogue.listing[path], 256)) for path in files
    ):
        return None
    into, names = Annotations("YOLO"), _names(catalogue)
    if names is None:
        into.notes.append("no data.yaml or classes.txt names the classes, so their numbers are the labels")
    for picture, path in rows_of.items():
        file = catalogue.listing[path or picture]
        with into.reading(file):
            size, lines = image_size(catalogue.listing[picture]), _text(file).splitlines() if path else []
            things = [_thing(line.split(), at, names, size) for at, line in enumerate(lines, 1) if line.strip()]
            into.scenes.append(Scene.checked(catalogue.listing[picture], things, split_of(picture)))
    folders, used = {path.parent for path in files if "labels" in map(str.lower, path.parts)}, set(files)
    for path in catalogue.ending(".txt"):
        if path.parent in folders and path not in used and path.name not in _NAME_LISTS:
            into.faults.append(BadInput("its picture is missing", str(catalogue.listing[path])))
    return into


def _rows_file(catalogue: Catalogue, picture: PurePosixPath) -> PurePosixPath | None:
    """Under ``labels`` in place of the last ``images``, or else beside the picture."""
    beside = picture.with_suffix(".txt")
    moved = re.sub(r"^(.*/|)images/", r"\1labels/", str(beside), flags=re.IGNORECASE)
    return next(filter(None, map(catalogue.lookup, (PurePosixPath(moved), beside, "labels" / beside))), None)


def _text(file: File) -> str:
    data = read_text_bytes(file)
    return marked_text(data, str(file)) or data.decode("cp1252", "replace")


def _names(catalogue: Catalogue) -> _Names | None:
    for file in catalogue.ending_or_above(".yaml", ".yml"):
        content = parse_yaml(_text(file), str(file))
        if isinstance(content, dict) and "names" in content:
            names = dict(enumerate(content["names"])) if isinstance(content["names"], list) else content["names"]
            if not (isinstance(names, dict) and all(str(n).isdigit() and isinstance(names[n], str) for n in names)):
                raise BadInput("names must be a plain list of names, or a map from numbers to names", str(file))
            return _Names({int(number): name for number, name in names.items()}, "kpt_shape" in content)
    for path in catalogue.listing:
        if path.name in _NAME_LISTS or path.suffix == ".names":
            return _Names(dict(enumerate(map(str.strip, _text(catalogue.listing[path]).strip().splitlines()))))
    return None


def _thing(cells: list[str], line: int, names: _Names | None, size: tuple[int, int]) -> Thing:
    try:
        number, *values = map(float, cells)
    except ValueError:
        raise BadInput(f"line {line} holds something other than numbers") from None
    if not number.is_integer() or number < 0 or (names and int(number) not in names.by_number):
        raise BadInput(f"line {line}: no class has the number {cells[0]}")
    label = names.by_number[int(number)] if names else str(int(number))
    values = values[:4] if names and names.has_keypoints else values
    if len(values) % 2 or len(values) < 4:
        raise BadInput(f"line {line} has {len(values)} numbers after its class: a box has 4, and a polygon 2 a corner")
    points = np.reshape(values, (-1, 2)) * size
    if len(points) > 2:
        return Thing.of(label, [points])
    centre, half = points[0], points[1].clip(0) / 2
    return Thing.of(label, [], box=[centre - half, centre + half])
