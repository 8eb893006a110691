"""Telling which format a folder's annotations have, and reading one set of them."""

import re
from pathlib import Path, PurePath, PurePosixPath

from invrec.errors import BadInput, some_of
from invrec.io import splits
from invrec.io.annotations.coco import is_coco, read_coco
from invrec.io.annotations.createml import is_createml, read_createml
from invrec.io.annotations.cvat import is_cvat, read_cvat
from invrec.io.annotations.labelme import is_labelme, read_labelme
from invrec.io.annotations.scenes import Annotations
from invrec.io.annotations.voc import listed_sets, read_voc
from invrec.io.annotations.yolo import read_yolo
from invrec.io.annotations.yolo_layout import is_name_list, with_outside_pictures
from invrec.io.catalogue import Catalogue, catalogue_of, is_preview
from invrec.io.markup import parse_json, parse_xml
from invrec.io.sources import read_head, read_text_bytes

FORMATS = "COCO, YOLO, Pascal VOC, LabelMe, CVAT or Create ML"

_SIGNS = re.compile(rb'"(shapes|annotations|images|categories)"|<annotation|<!DOCTYPE annotation')
_GEOMETRY = re.compile(
    rb"bbox|b(ou)?ndi?n?g?_?box|polygon|rectangle|x_?min|points|regions|coordinates|(-?\d+([.,]\d+)?[ \t,;]+){4}",
    re.IGNORECASE,
)
_HEAD_BYTES = 65536  # of a file, enough to tell its format without reading a large one


def catalogue_round(file: Path, encoding: str | None) -> Catalogue:
    """Of one annotation file."""
    catalogue = catalogue_of(file, encoding)
    return with_outside_pictures(catalogue, file) if file.suffix.lower() in (".yaml", ".yml") else catalogue


def read_annotations(catalogue: Catalogue, purpose: str | None) -> Annotations | None:
    """The set that `splits.preferred` takes for ``purpose``, or all without one. None if there are no annotations."""
    every = (*_from_documents(catalogue), read_yolo(catalogue, purpose))
    found = [each for each in every if each and (each.scenes or each.faults)]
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
        raise BadInput("several files annotate the same images; give one of those files", catalogue.name)
    if not taken.faults and (bare := _without_annotations(catalogue, pictures)):
        taken.notes.append(f"images with no annotations were skipped: {some_of(bare)}")
    return taken


def unread_annotations(catalogue: Catalogue) -> list[str]:
    """A note on the files that look like annotations, for where the labels come from something else."""
    stems = {name.casefold() for picture in catalogue.images for name in (picture.stem, picture.name)}
    suspects = [path for path in catalogue.listing if is_name_list(path)]
    for path in catalogue.ending(".json", ".jsonl", ".ndjson", ".xml", ".txt", ".yaml", ".yml", ".tfrecord", ".mat"):
        head, suffix = read_head(catalogue.listing[path], _HEAD_BYTES).replace(b"\0", b""), path.suffix.lower()
        if suffix in (".yaml", ".yml"):
            is_suspect = b"names" in head
        elif suffix == ".txt":
            is_related = path.stem.casefold() in stems or re.search(r"label|annot|\bgt\b", str(path), re.IGNORECASE)
            is_suspect = bool(is_related and _GEOMETRY.search(head + b" "))
        else:
            is_suspect = bool(_GEOMETRY.search(head)) or not _can_be_parsed(catalogue, path)
        suspects += [path] * is_suspect
    if not suspects:
        return []
    return [f"these look like annotations, but could not be read as {FORMATS}, and were not used: {some_of(suspects)}"]


def _can_be_parsed(catalogue: Catalogue, path: PurePosixPath) -> bool:
    file, parse = catalogue.listing[path], parse_xml if path.suffix.lower() == ".xml" else parse_json
    try:
        parse(read_text_bytes(file), str(file), catalogue.encoding)
    except BadInput:
        return False
    return True


def _without_annotations(catalogue: Catalogue, annotated: list[str]) -> list[PurePosixPath]:
    """By name alone, since an image that is embedded in its annotation lies beside it too."""
    stems = {PurePath(picture).stem for picture in annotated}
    folders = {Path(picture).parent.resolve() for picture in annotated} if catalogue.is_one_file else None
    files = ((path, Path(str(catalogue.listing[path]))) for path in catalogue.images if not is_preview(path))
    return [
        path for path, file in files if file.stem not in stems and (folders is None or file.parent.resolve() in folders)
    ]


def _from_documents(catalogue: Catalogue) -> list[Annotations]:
    coco, labelme, voc, cvat, createml = found = list(
        map(Annotations, ("COCO", "LabelMe", "Pascal VOC", "CVAT", "Create ML"))
    )
    sets = listed_sets(catalogue)
    for path in catalogue.ending(".json", ".xml"):
        file = catalogue.listing[path]
        try:
            if path.suffix.lower() == ".xml":
                if (root := parse_xml(read_text_bytes(file), str(file), catalogue.encoding)).tag == "annotation":
                    read_voc(catalogue, path, root, sets, voc)
                elif is_cvat(root):
                    read_cvat(catalogue, path, root, cvat)
            elif is_coco(content := parse_json(read_text_bytes(file), str(file), catalogue.encoding)):
                read_coco(catalogue, path, content, coco)
            elif is_labelme(content):
                read_labelme(catalogue, path, content, labelme)
            elif is_createml(content):
                read_createml(catalogue, path, content, createml)
        except BadInput as error:
            if _is_meant_as_annotation(catalogue, path):
                (voc if path.suffix.lower() == ".xml" else labelme).faults.append(error)
    return found


def _is_meant_as_annotation(catalogue: Catalogue, path: PurePosixPath) -> bool:
    is_named_so = "annot" in str(path).lower() or any(picture.stem == path.stem for picture in catalogue.images)
    return is_named_so or bool(_SIGNS.search(read_head(catalogue.listing[path], _HEAD_BYTES).replace(b"\0", b"")))
