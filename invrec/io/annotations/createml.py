"""Create ML: one JSON list for many images. A box is its centre and its size."""

from pathlib import PurePosixPath
from typing import Any

from invrec.io.annotations import values
from invrec.io.annotations.scenes import Annotations, Scene, Thing
from invrec.io.catalogue import Catalogue

_PICTURE_KEYS, _OBJECTS_KEYS = ("image", "imagefilename", "imageFilename"), ("annotations", "annotation")


def is_createml(content: Any) -> bool:
    first = content[0] if isinstance(content, list) and content else None
    return isinstance(first, dict) and all(not first.keys().isdisjoint(keys) for keys in (_PICTURE_KEYS, _OBJECTS_KEYS))


def read_createml(catalogue: Catalogue, path: PurePosixPath, content: list[Any], into: Annotations) -> None:
    for number, entry in enumerate(content, 1):
        with into.reading(catalogue.listing[path], f"entry {number}: "):
            picture, split = catalogue.picture_for(path, _field(entry, _PICTURE_KEYS))
            into.scenes.append(Scene.checked(picture, list(map(_thing, _field(entry, _OBJECTS_KEYS))), split))


def _field(entry: dict[str, Any], keys: tuple[str, ...]) -> Any:
    return entry[next((key for key in keys if key in entry), keys[0])]


def _thing(entry: dict[str, Any]) -> Thing:
    centre, size = (values.numbers([entry["coordinates"][key] for key in keys]) for keys in ("xy", ("width", "height")))
    return Thing.of_box(entry["label"], centre - size / 2, centre + size / 2)
