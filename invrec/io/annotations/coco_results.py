"""Detections in COCO's format, numbered as the annotations that lie near the images are."""

import json
import os
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from invrec.errors import BadInput
from invrec.geometry.matrices import Array
from invrec.io.annotations import values
from invrec.io.annotations.coco import is_coco
from invrec.io.atomic import replacing
from invrec.io.catalogue import shared_start
from invrec.io.markup import parse_json
from invrec.io.sources import composed, read_text_bytes
from invrec.io.splits import split_of

_NEARBY = ("*.json", "annotations/*.json", "../*.json", "../annotations/*.json", "../../annotations/*.json")


class _Source(NamedTuple):
    path: Path | None
    images: dict[tuple[str, int], Any]
    """By file and page."""
    categories: dict[str, Any]
    used: list[Any]
    """All its image ids."""


class CocoResults:
    def __init__(self, files: list[str], labels: list[str]) -> None:
        paths = {
            Path(os.path.abspath(p))
            for f in {Path(file).parent for file in files}
            for each in _NEARBY
            for p in f.glob(each)
        }
        sources = [*filter(None, (_source(path, files) for path in sorted(paths))), _Source(None, {}, {}, [])]
        self.source, self._images, categories, used = max(sources, key=lambda each: len(each.images))
        """The annotations that know the most of the images. Even if they know none, their ids are taken."""
        self._files, self._first_new, self._known = files, _next_id(used), len(self._images)
        new = dict.fromkeys(label for label in labels if label not in categories)
        self._categories = categories | {
            label: number for number, label in enumerate(new, _next_id(categories.values()))
        }
        self._rows: list[dict[str, Any]] = []
        for file in files:
            self._image_id(file, 1)

    @property
    def numbering(self) -> str:
        if not self.source:
            return "no COCO annotations lie near the images, so images and classes are numbered from 1"
        new = len(self._images) - self._known
        return f"the ids are those of {self.source}" + f", with new ones for {new} images" * bool(new)

    def add(self, file: str, page: int | None, label: str, box: Array, score: float) -> None:
        row = {"image_id": self._image_id(file, page or 1), "category_id": self._categories[label], "score": score}
        sides = [*box[:2].tolist(), *(box[2:] - box[:2]).tolist()]
        self._rows.append(
            row | {"bbox": sides, "file_name": file, "category_name": label} | ({"page": page} if page else {})
        )

    def write(self, path: Path) -> None:
        with replacing(path) as file:
            file.write(json.dumps(self._rows).encode())

    def _image_id(self, file: str, page: int) -> Any:
        return self._images.setdefault((file, page), self._first_new + len(self._images) - self._known)


def _next_id(used: Iterable[Any]) -> int:
    return 1 + max((int(text) for text in map(values.identifier, used) if text.isdecimal()), default=0)


def _source(path: Path, files: list[str]) -> _Source | None:
    with suppress(BadInput, LookupError, TypeError, ValueError, AttributeError):  # any other JSON may lie there
        if is_coco(content := parse_json(read_text_bytes(str(path)), str(path))):
            categories = {values.name(each["name"]): each["id"] for each in content["categories"]}
            used = [image["id"] for image in content["images"]]
            _next_id([*used, *categories.values()])
            return _Source(path, _image_ids(path, files, content["images"]), categories, used)
    return None


def _image_ids(path: Path, files: list[str], images: list[dict[str, Any]]) -> dict[tuple[str, int], Any]:
    """Each file takes the entry that fits it best, unless another file fits that entry as well."""
    by_name, claims = defaultdict(list), defaultdict(list)
    for image in images:
        by_name[_parts(image["file_name"])[-1]].append(image)
    for file in dict.fromkeys(files):
        fits = [(_fit(path, image["file_name"], file), image) for image in by_name[_parts(file)[-1]]]
        best = max((fit for fit, _ in fits), default=0)
        chosen = [image for fit, image in fits if fit == best > 0]
        for image in chosen if len({image.get("page", 1) for image in chosen}) == len(chosen) else ():
            claims[values.identifier(image["id"])].append((best, os.path.realpath(file), file, image))
    ids: dict[tuple[str, int], Any] = {}
    for rivals in claims.values():
        best = max(fit for fit, *_ in rivals)
        if len({real for fit, real, *_ in rivals if fit == best}) == 1:
            ids |= {(file, image.get("page", 1)): image["id"] for fit, _, file, image in rivals if fit == best}
    return ids


def _fit(annotations: Path, typed: str, file: str) -> float:
    """How surely a ``file_name`` means a file: by how much of their paths agree; and 0 if it means another."""
    typed = typed.replace("\\", "/")
    roots = (annotations.parent, annotations.parent.parent, annotations.parent.parent / "images")
    if there := [root / typed for root in roots if os.path.isfile(root / typed)]:
        return float("inf") if os.path.exists(file) and any(each.samefile(file) for each in there) else 0
    own = split_of(PurePosixPath(typed)) or split_of(PurePosixPath(annotations.name), by_file_name=True)
    seen = split_of(PurePosixPath(*Path(os.path.abspath(file)).parts[-3:]))
    if own and seen and own != seen:
        return 0
    return shared_start(_parts(typed)[::-1], _parts(os.path.abspath(file))[::-1])


def _parts(path: str) -> tuple[str, ...]:
    return PurePosixPath(composed(path).replace("\\", "/").casefold()).parts
