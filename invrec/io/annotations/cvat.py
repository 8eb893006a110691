"""CVAT for images: one XML file for many images."""

from pathlib import PurePosixPath
from xml.etree.ElementTree import Element

import numpy as np

from invrec.errors import BadInput
from invrec.io.annotations import values
from invrec.io.annotations.scenes import Annotations, Patch, Scene, Thing
from invrec.io.catalogue import Catalogue
from invrec.io.splits import split_named

_CIRCLE = np.exp(2j * np.pi * np.arange(96) / 96)


def is_cvat(root: Element) -> bool:
    return root.tag == "annotations" and root.find("image") is not None


def read_cvat(catalogue: Catalogue, path: PurePosixPath, root: Element, into: Annotations) -> None:
    file = catalogue.listing[path]
    for image in root.findall("image"):
        with into.reading(file, f"image {image.get('name')}: "):
            picture, split = catalogue.picture_for(path, image.attrib["name"])
            things = []
            for shape in image:
                if shape.tag in ("box", "polygon", "ellipse", "mask"):
                    things.append(_thing(shape))
                else:
                    into.notes.append(f"{file}: the {shape.tag} {shape.get('label')!r} has no area, and was skipped")
            split = split_named(image.get("subset", "")) or split
            into.scenes.append(Scene.checked(picture, things, split, (image.get("width"), image.get("height"))))


def _thing(shape: Element) -> Thing:
    def read(*names: str) -> np.ndarray:
        return values.numbers([shape.attrib[name] for name in names])

    label, degrees = shape.attrib["label"], values.number(shape.get("rotation", 0))
    if shape.tag == "box":
        low, high = read("xtl", "ytl"), read("xbr", "ybr")
        return Thing.of_box(label, low, high, degrees)
    if shape.tag == "polygon":
        return Thing.of(label, [values.numbers([each.split(",") for each in shape.attrib["points"].split(";")])])
    if shape.tag == "ellipse":
        rim = (_CIRCLE.real * read("rx") + 1j * _CIRCLE.imag * read("ry")) * np.exp(1j * np.radians(degrees))
        return Thing.of(label, [np.c_[rim.real, rim.imag] + read("cx", "cy")])
    left, top, width, height = map(int, read("left", "top", "width", "height"))
    runs = values.numbers(shape.attrib["rle"].split(","))
    if min(width, height) < 1:
        raise BadInput("its mask is empty")
    return Thing.of(label, [Patch.of(Patch.from_runs(runs, height, width).reshape(height, width), left, top)])
