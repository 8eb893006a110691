"""COCO: one JSON file for many pictures."""

from collections import defaultdict
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from invrec.errors import BadInput, check_pixels
from invrec.geometry.matrices import Array
from invrec.io.annotations.scenes import Annotations, Patch, Scene, Thing
from invrec.io.catalogue import Catalogue

_FIRST_DIGIT, _MORE, _SIGN, _BITS = 48, 0x20, 0x10, 5


def is_coco(content: Any) -> bool:
    """Or meant to be. COCO's own files of captions are not."""
    if not isinstance(content, dict) or len({"images", "annotations", "categories"} & content.keys()) < 2:
        return False
    entries = content.get("annotations")
    return not (isinstance(entries, list) and entries and isinstance(entries[0], dict) and "caption" in entries[0])


def read_coco(catalogue: Catalogue, path: PurePosixPath, content: dict[str, Any], into: Annotations) -> None:
    file = catalogue.listing[path]
    with into.reading(file):
        names = {category["id"]: str(category["name"]) for category in content["categories"]}
        into.category_ids |= {name: number for number, name in names.items()}
        entries = defaultdict(list)
        for entry in content.get("annotations", []):
            entries[entry["image_id"]].append(entry)
        if unknown := entries.keys() - {image["id"] for image in content["images"]}:
            into.faults.append(BadInput(f"no picture has the image_id {unknown.pop()!r}", str(file)))
        for image in content["images"]:
            with into.reading(file, f"image {image['id']}: "):
                picture, split = catalogue.picture_for(path, image["file_name"])
                things = [_thing(entry, names) for entry in entries[image["id"]]]
                scene = Scene.checked(picture, things, split, (image.get("width"), image.get("height")), image["id"])
                for runs in (entry.get("segmentation") for entry in entries[image["id"]]):
                    if isinstance(runs, dict) and tuple(runs["size"][::-1]) != scene.size:
                        raise BadInput(f"a mask states the size {runs['size']}, which is not that of {picture}")
                into.scenes.append(scene)


def _thing(entry: dict[str, Any], names: dict[Any, str]) -> Thing:
    if entry["category_id"] not in names:
        raise BadInput(f"no category has the id {entry['category_id']!r}")
    outline = entry.get("segmentation") or []
    parts: list[Array | Patch]
    if isinstance(outline, dict):
        parts = [Patch.of(_from_runs(outline["counts"], *outline["size"]))]
    else:
        polygons = outline if not outline or isinstance(outline[0], list) else [outline]
        parts = [np.array(polygon, float).reshape(-1, 2) for polygon in polygons if len(polygon) >= 6]
    box = None
    if not parts or any(entry.get("bbox") or ()):
        x, y, width, height = map(float, entry["bbox"])
        box = x, y, x + max(width, 0), y + max(height, 0)
    return Thing.of(names[entry["category_id"]], parts, box=box, is_crowd=bool(entry.get("iscrowd")))


def _from_runs(counts: str | list[int], height: int, width: int) -> Array:
    """Runs go down the columns, and the first is of the background."""
    check_pixels(height, width)
    runs = np.array(_unpacked(counts) if isinstance(counts, str) else counts, np.int64)
    if (runs < 0).any() or (runs > height * width).any() or runs.sum() != height * width:
        raise BadInput(f"its run lengths do not add up to {height} x {width} pixels")
    return np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(width, height).T


def _unpacked(text: str) -> list[int]:
    """Signed numbers of five bits a character, lowest first. From the fourth on, they add to the last but one."""
    runs: list[int] = []
    value = shift = 0
    for digit in (ord(character) - _FIRST_DIGIT for character in text):
        value, shift = value + ((digit & (_MORE - 1)) << shift), shift + _BITS
        if not digit & _MORE:
            runs.append(value - (bool(digit & _SIGN) << shift) + (runs[-2] if len(runs) > 2 else 0))
            value = shift = 0
    return runs
