"""Pascal VOC: one XML file a picture. Its pixels count from 1, and a box includes its last."""

from pathlib import PurePosixPath
from xml.etree.ElementTree import Element

from invrec.errors import BadInput
from invrec.io.annotations.scenes import Annotations, Scene, Thing
from invrec.io.catalogue import Catalogue
from invrec.io.sources import read_text_bytes


def listed_sets(catalogue: Catalogue) -> dict[str, str]:
    """The set of each picture, by its name without the extension, where ``ImageSets`` tells."""
    lists = [path for path in catalogue.ending(".txt") if path.parent.parts[-2:] == ("ImageSets", "Main")]
    return {
        name: path.stem
        for path in lists
        if path.stem in ("train", "val", "test")
        for name in read_text_bytes(catalogue.listing[path]).decode("utf-8-sig", "replace").split()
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
        width, height = (round(float(root.findtext(f"size/{side}", "").strip() or 0)) for side in ("width", "height"))
        things = list(map(_thing, root.findall("object")))
        into.scenes.append(Scene.checked(picture, things, sets.get(path.stem, split), (width, height)))


def _thing(element: Element) -> Thing:
    def number(name: str) -> float:
        if (text := element.findtext(f"bndbox/{name}")) is None:
            raise KeyError(name)
        return float(text.replace(",", "."))

    left, top = number("xmin") - 1, number("ymin") - 1
    box = left, top, max(number("xmax"), left), max(number("ymax"), top)
    is_difficult = element.findtext("difficult", "").strip().lower() in ("1", "true")
    return Thing.of(element.findtext("name", "").strip(), [], box=box, is_difficult=is_difficult)
