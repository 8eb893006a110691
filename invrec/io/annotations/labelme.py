"""LabelMe: one JSON file an image. Its points refer to the image as it is shown, after any EXIF turn."""

import base64
import io
from collections import defaultdict
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from invrec.errors import BadInput
from invrec.geometry.matrices import Array
from invrec.io.annotations import values
from invrec.io.annotations.scenes import Annotations, Patch, Scene, Thing
from invrec.io.catalogue import Catalogue
from invrec.io.images import load_image
from invrec.io.markup import parse_json
from invrec.io.sources import File, Source, read_text_bytes
from invrec.io.splits import split_of

_WITHOUT_AREA = ("point", "points", "line", "linestrip")
_NOT_OBJECTS = ("_background_", "__ignore__")
_CIRCLE = np.exp(2j * np.pi * np.arange(96) / 96)


@dataclass(frozen=True)
class Embedded(Source):
    """The image inside an annotation file."""

    file: File
    encoding: str | None = None

    def __str__(self) -> str:
        return str(self.file)

    def read_bytes(self, count: int = -1) -> bytes:
        data = base64.b64decode(parse_json(read_text_bytes(self.file), str(self), self.encoding)["imageData"])
        return data if count < 0 else data[:count]


def is_labelme(content: Any) -> bool:
    return isinstance(content, dict) and "shapes" in content and bool({"imagePath", "imageData"} & content.keys())


def read_labelme(catalogue: Catalogue, path: PurePosixPath, content: dict[str, Any], into: Annotations) -> None:
    file = catalogue.listing[path]
    with into.reading(file):
        objects = defaultdict(list)
        if not isinstance(content["shapes"], list):
            raise BadInput("its shapes are not a list")
        for number, shape in enumerate(content["shapes"]):
            if shape.get("shape_type") in _WITHOUT_AREA:
                into.notes.append(f"{file}: the {shape['shape_type']} {shape['label']!r} has no area, and was skipped")
            elif (label := values.name(shape["label"])) not in _NOT_OBJECTS:
                group = shape.get("group_id")
                objects[label, group, number if group is None else None].append(shape)
        things = [_thing(label, shapes) for (label, *_), shapes in objects.items()]
        picture, split = (
            (Embedded(file, catalogue.encoding), split_of(path))
            if content.get("imageData")
            else catalogue.picture_for(path, content["imagePath"])
        )
        into.scenes.append(
            Scene.checked(picture, things, split, (content.get("imageWidth"), content.get("imageHeight")))
        )


def _thing(label: str, shapes: list[dict[str, Any]]) -> Thing:
    parts = list(map(_part, shapes))
    if [shape.get("shape_type") for shape in shapes] == ["rectangle"]:
        return Thing.of(label, [], box=parts[0])
    return Thing.of(label, parts)


def _part(shape: dict[str, Any]) -> Array | Patch:
    """LabelMe draws its own masks with pixel centres at integers. A rectangle is dragged round its object."""
    kind, points = shape.get("shape_type") or "polygon", values.numbers(shape["points"]).reshape(-1, 2)
    if kind == "rectangle":
        (left, top), (right, bottom) = points.min(0), points.max(0)
        return np.array([(left, top), (right, top), (right, bottom), (left, bottom)])
    if kind == "circle":
        centre, rim = points
        return centre + 0.5 + np.linalg.norm(rim - centre) * np.c_[_CIRCLE.real, _CIRCLE.imag]
    if kind == "mask":
        mask = load_image(io.BytesIO(base64.b64decode(shape["mask"])))
        return Patch.of(np.atleast_3d(mask)[..., 0] > 0, *points.min(0).astype(int).tolist())
    if len(points) < 3:
        raise BadInput(f"the {kind} {shape['label']!r} has fewer than three points")
    return points + 0.5
