"""Detections in COCO's format, numbered as the annotations that lie near the pictures are."""

import json
import os
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from invrec.errors import BadInput
from invrec.geometry.matrices import Array
from invrec.io.annotations.coco import is_coco
from invrec.io.atomic import replacing
from invrec.io.markup import parse_json
from invrec.io.sources import composed, read_text_bytes

_NEARBY = ("*.json", "annotations/*.json", "../*.json", "../annotations/*.json", "../../annotations/*.json")


class CocoResults:
    def __init__(self, files: list[str], labels: list[str]) -> None:
        self.source: Path | None = None
        """The annotations that know the most of the pictures."""
        images: dict[str, Any] = {}
        categories: dict[str, Any] = {}
        folders = {Path(file).parent for file in files}
        for path in sorted({Path(os.path.abspath(p)) for f in folders for each in _NEARBY for p in f.glob(each)}):
            with suppress(BadInput, LookupError, TypeError, AttributeError):  # any other JSON may lie there
                if is_coco(content := parse_json(read_text_bytes(str(path)), str(path))):
                    names = {str(category["name"]): category["id"] for category in content["categories"]}
                    if len(known := _image_ids(files, content["images"])) > len(images):
                        self.source, images, categories = path, known, names
        self._images, self._categories = _completed(images, files), _completed(categories, labels)
        self._rows: list[dict[str, Any]] = []
        self.numbering = "no COCO annotations lie near the pictures, so pictures and classes are numbered from 1"
        if self.source:
            new = len(self._images) - len(images)
            self.numbering = f"the ids are those of {self.source}" + f", with new ones for {new} pictures" * bool(new)

    def add(self, file: str, label: str, box: Array, score: float) -> None:
        row = {"image_id": self._images[file], "category_id": self._categories[label], "score": score}
        sides = [*box[:2].tolist(), *(box[2:] - box[:2]).tolist()]
        self._rows.append(row | {"bbox": sides, "file_name": file, "category_name": label})

    def write(self, path: Path) -> None:
        with replacing(path) as file:
            file.write(json.dumps(self._rows).encode())


def _image_ids(files: list[str], images: list[dict[str, Any]]) -> dict[str, Any]:
    """By the longest end of its path that names one picture."""
    ids: dict[tuple[str, ...], set[Any]] = {}
    for image in images:
        for end in _ends(image["file_name"]):
            ids.setdefault(end, set()).add(image["id"])
    found = {file: next((ids[end] for end in _ends(os.path.abspath(file)) if end in ids), set()) for file in files}
    return {file: min(options) for file, options in found.items() if len(options) == 1}


def _ends(path: str) -> list[tuple[str, ...]]:
    parts = PurePosixPath(composed(path).replace("\\", "/").casefold()).parts
    return [parts[start:] for start in range(len(parts))]


def _completed(ids: dict[str, Any], names: list[str]) -> dict[str, Any]:
    first = 1 + max((number for number in ids.values() if isinstance(number, int)), default=0)
    return ids | {name: number for number, name in enumerate(dict.fromkeys(n for n in names if n not in ids), first)}
