"""The report on scenes: each image with its answers, and the best candidates that were turned down."""

import hashlib
import os
from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any

import cv2
import numpy as np

from invrec.base.scenes import label_text
from invrec.classify.detections import Detections, SceneResult, image_boxes
from invrec.geometry.matrices import Array, project, zoom
from invrec.geometry.sampling import shrink
from invrec.io.documents import Page
from invrec.report.drawing import are_crowded, are_overlapping, caption_width, displayable
from invrec.report.html import filled, jpeg_address

_SIDE = 720  # of the coordinates in which a scene is drawn, whatever its pixels
_PIXELS_IN_ALL, _LEAST_SIDE, _MOST_SIDE = 60_000_000, 720, 3000  # of the images in one page, which can be enlarged
_ROUGHNESS = 0.15  # of the image's pixels, by which an outline is simplified
_LINE_HEIGHT = 16
_LEAST_SEEN = 0.25  # Share of its outline. A rejected candidate with less lies on no object, and only hides the scene.
_BELOW_MIN_SCORE = "its score is below min_score"


def render(
    title: str,
    facts: Sequence[tuple[str, str]],
    model: Any,
    scenes: list[SceneResult],
    judged: Detections | None = None,
) -> bytes:
    """Unless they are ``judged`` by annotations, the scenes can be corrected in the page and saved as COCO."""
    counts = Counter(label_text(match.label) for scene in scenes for match in scene.found)
    outline, labels = cache(model.outline), list(map(label_text, model.classes_))
    side = int(np.clip(np.sqrt(_PIXELS_IN_ALL / max(len(scenes), 1)), _LEAST_SIDE, _MOST_SIDE))
    drawn = [_scene(scene, outline, _LEAST_SIDE if judged else side) for scene in scenes]
    # The browser keeps each scene's work under its key, so the page of another search does not inherit it.
    keys = [hashlib.sha256(repr([labels, each["image"], each["marks"]]).encode()).hexdigest() for each in drawn]
    return filled(
        "scene_page.html",
        script=None if judged or not scenes else "review.js",
        review={"keys": keys, "labels": labels, "images": [each["image"] for each in drawn]},
        title=title,
        facts=facts,
        scenes=drawn,
        overall=judged and judged.overall(),
        suggestion=judged and judged.suggested_min_score(),
        classes=judged.per_class() if judged else [{"label": label, "found": n} for label, n in counts.most_common()],
    )


def _scene(searched: SceneResult, outline: Any, side: int) -> dict[str, Any]:
    scale, picture = _SIDE / max(searched.size), searched.picture
    size, to_page = scale * np.array(searched.size), zoom(scale, (scale / 2, scale / 2))
    kinds = [(match, "rejected") for match in searched.rejected if match.visible >= _LEAST_SEEN or not match._objection]
    kinds += [(match, "false" if match in searched.false else "found") for match in searched.found]
    marks: list[dict[str, Any]] = []
    for (match, kind), box in zip(kinds, image_boxes([match for match, _ in kinds], searched.size), strict=True):
        curves = [project(to_page, match.map(curve)) for curve in outline(match.example)]
        mark = _mark(kind, f"{match.label} ({match.score:.2f})", curves, size, scale)
        why = {"why": match._objection or _BELOW_MIN_SCORE} if kind == "rejected" else {}
        marks.append(mark | why | {"data": {"label": label_text(match.label), "box": box.round(2).tolist()} | why})
    for thing in searched.missed:
        corners = scale * thing.box[[[0, 1], [2, 1], [2, 3], [0, 3], [0, 1]]]
        marks.append(_mark("missed", str(thing.label), [corners], size, scale))
    places, captions = [(mark["x"], mark["y"]) for mark in marks], [mark["caption"] for mark in marks]
    crowded, overlapping = (test(places, captions, _LINE_HEIGHT) for test in (are_crowded, are_overlapping))
    for mark, is_crowded, overlaps in zip(marks, crowded, overlapping, strict=True):
        mark |= {"is_crowded": is_crowded, "overlaps": overlaps}
    file, page = (
        (picture.file, {"page": picture.number, "dpi": picture.dpi}) if isinstance(picture, Page) else (picture, {})
    )
    return {
        "name": str(picture),
        "address": jpeg_address(shrink(displayable(picture), side)[0]),
        "size": size.round(2),
        "defects": [
            project(to_page, each.box.reshape(2, 2)).round(1) for part in searched.defects or () for each in part
        ],
        "parts": [_part(searched, row) for row in searched.panels],
        "listed": marks,  # The best come first.
        "marks": sorted(marks, key=lambda mark: -mark["area"]),  # so that a small one can be clicked within a large one
        "image": {"file_name": os.path.abspath(str(file)), "width": searched.size[0], "height": searched.size[1]}
        | page,
    }


def _part(searched: SceneResult, row: int) -> dict[str, Any]:
    assert searched.defects is not None
    figures = zip(("Example", "Straightened", "Difference"), map(jpeg_address, searched.panels[row]), strict=True)
    match = searched.found[row]
    return {
        "label": match.label,
        "centre": [round(each) for each in match.centre],
        "defects": searched.defects[row],
        "figures": figures,
    }


def _path(curve: Array, tolerance: float) -> str:
    """For SVG. OpenCV drops the repeated point that closes a curve."""
    is_closed = np.allclose(curve[0], curve[-1])
    corners = cv2.approxPolyDP(curve.astype(np.float32), tolerance, is_closed)[:, 0]
    return "M" + " ".join(f"{x:.2f},{y:.2f}" for x, y in corners) + "Z" * is_closed


def _mark(kind: str, caption: str, curves: list[Array], size: Array, scale: float) -> dict[str, Any]:
    """An answer is named above its outline, and the others below theirs, so that both can be read."""
    path = "".join(_path(curve, _ROUGHNESS * scale) for curve in curves)
    (left, top), (right, bottom) = np.concatenate(curves).min(0), np.concatenate(curves).max(0)
    is_above = kind in ("found", "false") and top > _LINE_HEIGHT
    is_above |= bottom > size[1] - _LINE_HEIGHT
    # At the outline's own top or bottom: the middle of a slanted screw's box is far from the screw.
    points, height = np.concatenate(curves), top if is_above else bottom
    middle = points[np.abs(points[:, 1] - height) < _LINE_HEIGHT / 2, 0].mean()
    margin = min(caption_width(caption, _LINE_HEIGHT), size[0]) / 2
    x, y = np.clip((middle, height), (margin, 0), size - (margin, 0))
    place = {"x": round(x, 1), "y": round(y, 1), "shift": "-0.3em" if is_above and y > _LINE_HEIGHT else "1em"}
    return {"kind": kind, "caption": caption, "path": path, "area": (right - left) * (bottom - top)} | place
