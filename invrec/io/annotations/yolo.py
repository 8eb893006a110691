"""YOLO: one text file an image, with a row an object, in fractions of the image's sides."""

import re
from collections import defaultdict
from pathlib import PurePosixPath

import numpy as np

from invrec.errors import BadInput, some_of
from invrec.io import splits
from invrec.io.annotations import values, yolo_layout
from invrec.io.annotations.scenes import Annotations, Scene, Thing
from invrec.io.annotations.yolo_layout import Layout
from invrec.io.catalogue import Catalogue, is_preview
from invrec.io.images import image_size
from invrec.io.markup import read_text
from invrec.io.sources import read_head

_ROW = re.compile(rb"\W*(#.*\s+)*\d+([.,]0*)?([ \t,;]+[-+]?[\d.,]+([eE][-+]?\d+)?){4}")
_PICTURES_FOLDER = re.compile(r"^(.*/|)(?:jpeg)?(?:images?|imgs?)/", re.IGNORECASE)
_BEYOND = 0.5  # of the image's side: no corner lies further outside it


def read_yolo(catalogue: Catalogue, purpose: str | None) -> Annotations | None:
    """None unless some image has a file of rows. One that is in several sets counts for ``purpose``."""
    rows_of = _rows_files(catalogue)
    files = [path for path in rows_of.values() if path]
    if not any(
        _is_among_labels(path) or _ROW.match(read_head(catalogue.listing[path], 512).replace(b"\0", b""))
        for path in files
    ):
        return None
    into, layouts, listed = Annotations("YOLO"), yolo_layout.layouts_of(catalogue), yolo_layout.listed_sets(catalogue)
    if not layouts:
        into.notes.append("no data.yaml or classes.txt names the classes, so their numbers are the labels")
    with_extras: list[PurePosixPath] = []
    for picture, path in rows_of.items():
        layout, file = yolo_layout.layout_for(layouts, picture, path or picture), catalogue.listing[path or picture]
        if layouts and layout is None:
            continue  # it is in none of the sets, which the caller notes
        with into.reading(file):
            size, lines = image_size(catalogue.listing[picture]), read_text(file, None).splitlines() if path else []
            rows = [(at, _cells(line)) for at, line in enumerate(lines, 1) if line.partition("#")[0].strip(" \t;,\x1a")]
            things = [_thing(cells, at, layout, size) for at, cells in rows]
            with_extras += [path or picture] * any(_count(cells, layout) + 1 < len(cells) for _, cells in rows)
            split = splits.preferred(yolo_layout.sets_of(picture, layout, listed), purpose or "train")
            into.scenes.append(Scene.checked(catalogue.listing[picture], things, split))
    if with_extras and not any(each.has_keypoints for each in layouts):
        into.notes.append(f"further columns, such as a confidence or keypoints, were ignored in {some_of(with_extras)}")
    folders, used = {path.parent for path in files if _is_among_labels(path)}, set(files)
    for path in catalogue.ending(".txt"):
        if path.parent in folders and path not in used and not yolo_layout.is_name_list(path):
            into.faults.append(BadInput("its image is missing", str(catalogue.listing[path])))
    return into


def _is_among_labels(path: PurePosixPath) -> bool:
    return not {"labels", "label"}.isdisjoint(map(str.lower, path.parts))


def _rows_files(catalogue: Catalogue) -> dict[PurePosixPath, PurePosixPath | None]:
    """For each image but previews and masks. An image with no rows shows nothing."""
    rows_of = {picture: _rows_file(catalogue, picture) for picture in catalogue.images}
    sharing = defaultdict(list)
    for picture, path in rows_of.items():
        sharing[path].append(picture)
    for path, pictures in sharing.items():  # a mask is often a PNG beside a JPEG of the same name
        kept = [min(pictures, key=lambda each: each.suffix.lower() == ".png")] if path else pictures
        for picture in pictures:
            if picture not in kept or (path is None and is_preview(picture)):
                del rows_of[picture]
    return rows_of


def _rows_file(catalogue: Catalogue, picture: PurePosixPath) -> PurePosixPath | None:
    """Under ``labels`` in place of the last ``images``, or else beside the image."""
    beside = picture.with_suffix(".txt")
    moved = [PurePosixPath(_PICTURES_FOLDER.sub(rf"\1{name}/", str(beside))) for name in ("labels", "label")]
    apart = beside.parent / "labels" / beside.name
    return next(filter(None, map(catalogue.lookup, (*moved, beside, "labels" / beside, apart))), None)


def _cells(line: str) -> list[str]:
    """Parted by blanks or semicolons, with decimal points or commas; or else by commas."""
    line = line.partition("#")[0].strip(" \t;,\x1a")
    cells = re.split(r"[\s;]+", line)
    return [cell.strip('"') for cell in (re.split(r"\s*,\s*", line) if len(cells) == 1 or ", " in line else cells)]


def _count(cells: list[str], layout: Layout | None) -> int:
    """How many of the numbers after the class are coordinates. The rest are keypoints, a confidence or a track."""
    numbers, count = values.numbers(cells[1:]), len(cells) - 1
    has_keypoints = count > 6 and (count - 4) % 3 == 0 and np.isin(numbers[6::3], (0, 1, 2)).all()
    if has_keypoints or (layout and layout.has_keypoints):
        return min(count, 4)
    # A predictor writes a track's number as a whole number, after a confidence with decimals.
    has_track = count >= 6 and count % 2 == 0 and cells[-1].isdecimal() and not cells[-2].isdecimal()
    if has_track and (count == 6 or numbers[-1] > 1):
        return count - 2
    return count - count % 2 if count > 4 else count


def _thing(cells: list[str], line: int, layout: Layout | None, size: tuple[int, int]) -> Thing:
    try:
        number, *numbers = values.numbers(cells).tolist()
    except ValueError:
        raise BadInput(f"line {line} holds something other than numbers") from None
    if not number.is_integer() or number < 0 or (layout and int(number) not in layout.names):
        raise BadInput(f"line {line}: no class has the number {cells[0]}")
    label, count = yolo_layout.class_name(layout, int(number)) if layout else str(int(number)), _count(cells, layout)
    if count < 4:
        raise BadInput(f"line {line} has {count} numbers after its class: a box has 4, and a polygon 2 a corner")
    if len(numbers) == 5 and not (0 <= numbers[4] <= 1 or cells[-1].isdecimal()):
        raise BadInput(f"line {line}: {cells[-1]} is no confidence; if it is an angle, export the box's four corners")
    points = np.reshape(numbers[:count], (-1, 2))
    if not (np.abs(points - 0.5) <= 0.5 + _BEYOND).all():
        raise BadInput(f"line {line} lies outside its image: its numbers must be fractions of the sides")
    points = points * size
    if len(points) > 2:
        return Thing.of(label, [points])
    return Thing.of_box(label, points[0] - points[1] / 2, points[0] + points[1] / 2)
