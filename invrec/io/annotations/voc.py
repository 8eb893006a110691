"""Pascal VOC: one XML file an image. Its pixels count from 1, and a box includes its last."""

from pathlib import PurePosixPath
from xml.etree.ElementTree import Element

import numpy as np

from invrec.errors import BadInput
from invrec.geometry.matrices import Array
from invrec.io.annotations import values
from invrec.io.annotations.scenes import Annotations, Scene, Thing
from invrec.io.catalogue import Catalogue
from invrec.io.markup import read_text


def listed_sets(catalogue: Catalogue) -> dict[str, str]:
    """The set of each image, by its name without the extension, where ``ImageSets`` tells."""
    lists = [path for path in catalogue.ending(".txt") if path.parent.parts[-2:] == ("ImageSets", "Main")]
    return {
        name: path.stem
        for path in lists
        if path.stem in ("train", "val", "test")
        for name in map(str.strip, read_text(catalogue.listing[path], catalogue.encoding).splitlines())
    }


def read_voc(catalogue: Catalogue, path: PurePosixPath, root: Element, sets: dict[str, str], into: Annotations) -> None:
    with into.reading(catalogue.listing[path]):
        try:
            picture, split = catalogue.picture_for(path, root.findtext("filename", "").strip() or path.stem)
        except BadInput as missing:  # files are renamed in pairs, and the name inside goes stale
            try:
                picture, split = catalogue.picture_for(path, path.stem)
            except BadInput:
                raise missing from None
        sides = [root.findtext(f"size/{side}", "").strip() or 0 for side in ("width", "height")]
        width, height = np.rint(values.numbers(sides))
        things = list(map(_thing, root.findall("object")))
        into.scenes.append(Scene.checked(picture, things, sets.get(path.stem, split), (int(width), int(height))))


def _thing(element: Element) -> Thing:
    def read(*paths: str) -> Array:
        for missing in (path for path in paths if element.find(path) is None):
            raise KeyError(missing.rpartition("/")[2])
        return values.numbers([element.findtext(path) for path in paths])

    label, is_difficult = element.findtext("name"), values.flag(element.findtext("difficult"), "difficult")
    if element.find("robndbox") is not None:  # roLabelImg
        centre, size = read("robndbox/cx", "robndbox/cy"), read("robndbox/w", "robndbox/h")
        degrees = float(np.degrees(read("robndbox/angle")[0]))
        return Thing.of_box(label, centre - size / 2, centre + size / 2, degrees, is_difficult=is_difficult)
    turn = element.findtext("attributes/attribute[name='rotation']/value") or element.findtext("rotation") or 0  # CVAT
    low, high = read("bndbox/xmin", "bndbox/ymin") - 1, read("bndbox/xmax", "bndbox/ymax")
    return Thing.of_box(label, low, high, values.number(turn), is_difficult=is_difficult)
