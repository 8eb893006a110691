"""Telling which format a folder's annotations have, and reading one set of them."""

import re
from pathlib import PurePath, PurePosixPath

from invrec.errors import BadInput, some_of
from invrec.io import splits
from invrec.io.annotations.coco import is_coco, read_coco
from invrec.io.annotations.labelme import is_labelme, read_labelme
from invrec.io.annotations.scenes import Annotations
from invrec.io.annotations.voc import listed_sets, read_voc
from invrec.io.annotations.yolo import read_yolo
from invrec.io.catalogue import Catalogue
from invrec.io.markup import parse_json, parse_xml
from invrec.io.sources import read_head, read_text_bytes

_SIGNS = re.compile(rb'"(shapes|annotations|images|categories)"|<annotation|<!DOCTYPE annotation')
_HEAD_BYTES = 65536


def read_annotations(catalogue: Catalogue, purpose: str | None) -> Annotations | None:
    """The set that suits ``purpose``, "train" or "test"; all of them for None. None where there are no annotations."""
    found = [
        each for each in (*_from_documents(catalogue), read_yolo(catalogue)) if each and (each.scenes or each.faults)
    ]
    if not found:
        return None
    taken, *others = sorted(found, key=lambda each: not each.scenes)
    taken.faults += [fault for other in others if not other.scenes for fault in other.faults]
    taken.notes += [
        f"its {taken.format} annotations were taken, and not its {o.format} ones" for o in others if o.scenes
    ]
    pictures = [str(scene.picture) for scene in taken.scenes]
    sets = [scene.split for scene in taken.scenes]
    if purpose and sets and splits.are_sets(sets):
        labelled = {scene.split for scene in taken.scenes if scene.things}
        chosen = splits.preferred(labelled or sets, purpose)
        taken.scenes = [scene for scene in taken.scenes if scene.split == chosen]
        taken.notes += splits.choice_note(chosen, sets, "annotations")
    if len({str(scene.picture) for scene in taken.scenes}) < len(taken.scenes) and purpose:
        raise BadInput("several files annotate the same pictures; give one of those files", catalogue.name)
    if not taken.faults and (bare := _without_annotations(catalogue, pictures)):
        taken.notes.append(f"pictures with no annotations were skipped: {some_of(bare)}")
    return taken


def _without_annotations(catalogue: Catalogue, annotated: list[str]) -> list[PurePosixPath]:
    """By name alone, since a picture that is embedded in its annotation lies beside it too."""
    stems = {PurePath(picture).stem for picture in annotated}
    return [path for path in catalogue.images if PurePath(str(catalogue.listing[path])).stem not in stems]


def _from_documents(catalogue: Catalogue) -> list[Annotations]:
    coco, labelme, voc = map(Annotations, ("COCO", "LabelMe", "Pascal VOC"))
    sets = listed_sets(catalogue)
    for path in catalogue.ending(".json", ".xml"):
        file = catalogue.listing[path]
        try:
            if path.suffix.lower() == ".xml":
                if (root := parse_xml(read_text_bytes(file), str(file))).tag == "annotation":
                    read_voc(catalogue, path, root, sets, voc)
            elif is_coco(content := parse_json(read_text_bytes(file), str(file))):
                read_coco(catalogue, path, content, coco)
            elif is_labelme(content):
                read_labelme(catalogue, path, content, labelme)
        except BadInput as error:
            if _is_meant_as_annotation(catalogue, path):
                (voc if path.suffix.lower() == ".xml" else labelme).faults.append(error)
    return [coco, labelme, voc]


def _is_meant_as_annotation(catalogue: Catalogue, path: PurePosixPath) -> bool:
    is_named_so = "annot" in str(path).lower() or any(picture.stem == path.stem for picture in catalogue.images)
    return is_named_so or bool(_SIGNS.search(read_head(catalogue.listing[path], _HEAD_BYTES)))
