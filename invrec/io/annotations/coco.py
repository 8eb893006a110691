"""COCO: one JSON file for many images."""

from collections import defaultdict
from pathlib import PurePosixPath
from typing import Any

from invrec.errors import BadInput
from invrec.geometry.matrices import Array
from invrec.io.annotations import values
from invrec.io.annotations.scenes import Annotations, Patch, Scene, Thing
from invrec.io.catalogue import Catalogue
from invrec.io.documents import Page
from invrec.io.pdfs import USUAL_DPI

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
        names = {key: values.name(each["name"]) for key, each in _by_id(content["categories"], "categories").items()}
        images, entries = _by_id(content["images"], "images"), defaultdict(list)
        if "annotations" not in content:
            into.notes.append(f"{file} lists images, but has no annotations")
        for entry in _listed(content.get("annotations", []), "annotations"):
            entries[values.identifier(entry["image_id"])].append(entry)
        if unknown := entries.keys() - images.keys():
            into.faults.append(BadInput(f"no image has the image_id {min(unknown)}", str(file)))
        for key, image in images.items():
            with into.reading(file, f"image {key}: "):
                picture, split = catalogue.picture_for(path, image["file_name"])
                if image.get("page") is not None:
                    picture = Page(picture, int(image["page"]), values.number(image.get("dpi", USUAL_DPI)))
                things = [_thing(entry, names) for entry in entries[key]]
                scene = Scene.checked(picture, things, split, (image.get("width"), image.get("height")), image["id"])
                for runs in (entry.get("segmentation") for entry in entries[key]):
                    if isinstance(runs, dict) and runs and tuple(values.numbers(runs["size"])[::-1]) != scene.size:
                        raise BadInput(f"a mask states the size {runs['size']}, which is not that of {picture}")
                into.scenes.append(scene)


def _listed(entries: Any, what: str) -> list[Any]:
    if not isinstance(entries, list):
        raise BadInput(f"its {what} are not a list")
    return entries


def _by_id(entries: Any, what: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for entry in _listed(entries, what):
        if found.setdefault(key := values.identifier(entry["id"]), entry) != entry:
            raise BadInput(f"two of its {what} have the id {key}")
    return found


def _thing(entry: dict[str, Any], names: dict[str, str]) -> Thing:
    if (key := values.identifier(entry["category_id"])) not in names:
        raise BadInput(f"no category has the id {entry['category_id']!r}")
    outline, is_crowd = entry.get("segmentation") or [], values.flag(entry.get("iscrowd"), "iscrowd")
    parts: list[Array | Patch]
    if isinstance(outline, dict):
        height, width = values.numbers(outline["size"]).astype(int).tolist()
        runs = values.numbers(_unpacked(outline["counts"]) if isinstance(outline["counts"], str) else outline["counts"])
        parts = [Patch.of(Patch.from_runs(runs, height, width).reshape(width, height).T)]  # they go down the columns
    else:
        polygons = map(values.numbers, outline if not outline or isinstance(outline[0], list) else [outline])
        parts = [polygon.reshape(-1, 2) for polygon in polygons if polygon.size >= 6]
    box = values.numbers((entry.get("bbox") or []) if parts else entry["bbox"])
    if parts and not box.any():
        return Thing.of(names[key], parts, is_crowd=is_crowd)
    if box.shape != (4,):
        raise BadInput(f"a bbox must be x, y, width and height; got {entry['bbox']}")
    attributes = entry.get("attributes")
    degrees = values.number((isinstance(attributes, dict) and attributes.get("rotation")) or entry.get("rotation") or 0)
    if not parts:
        return Thing.of_box(names[key], box[:2], box[:2] + box[2:], degrees, is_crowd=is_crowd)
    return Thing.of(names[key], parts, box=None if degrees else [box[:2], box[:2] + box[2:].clip(0)], is_crowd=is_crowd)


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
