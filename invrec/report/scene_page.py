"""The report on scenes: each picture with its answers, and the best candidates that were turned down."""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any

import cv2
import numpy as np

from invrec.base.scenes import label_text
from invrec.classify.detections import Detections, SceneResult
from invrec.geometry.matrices import Array, project
from invrec.geometry.sampling import shrink
from invrec.report.drawing import displayable
from invrec.report.html import filled, jpeg_address

_SIDE = 720
_ROUGHNESS = 0.4  # pixels by which an outline is simplified
_LINE_HEIGHT = 16


def render(
    title: str,
    facts: Sequence[tuple[str, str]],
    model: Any,
    scenes: list[SceneResult],
    judged: Detections | None = None,
) -> bytes:
    counts = Counter(label_text(match.label) for scene in scenes for match in scene.found)
    outline = cache(model.outline)
    return filled(
        "scene_page.html",
        title=title,
        facts=facts,
        scenes=(_scene(scene, outline) for scene in scenes) if scenes else None,
        overall=judged and judged.overall(),
        suggestion=judged and judged.suggested_min_score(),
        classes=judged.per_class() if judged else [{"label": label, "found": n} for label, n in counts.most_common()],
    )


def _scene(searched: SceneResult, outline: Any) -> dict[str, Any]:
    small = shrink(displayable(searched.picture), _SIDE)[0]
    scale = _SIDE / max(searched.size)
    size, to_page = scale * np.array(searched.size), np.array([[scale, 0, scale / 2], [0, scale, scale / 2], [0, 0, 1]])
    kinds = [(match, "rejected") for match in searched.rejected]
    kinds += [(match, "false" if match in searched.false else "found") for match in searched.found]
    marks = []
    for match, kind in kinds:
        curves = [project(to_page, match.map(curve)) for curve in outline(match.example)]
        marks.append(_mark(kind, f"{match.label} ({match.score:.2f})", curves, size))
    for thing in searched.missed:
        marks.append(_mark("missed", thing.label, [scale * thing.box[[[0, 1], [2, 1], [2, 3], [0, 3], [0, 1]]]], size))
    name, (width, height) = str(searched.picture), size.round(1)
    return {"name": name, "address": jpeg_address(small), "width": width, "height": height, "marks": marks}


def _mark(kind: str, caption: str, curves: list[Array], size: Array) -> dict[str, Any]:
    """An answer is named above its outline, and the others below theirs, so that both can be read."""
    simple = [cv2.approxPolyDP(curve.astype(np.float32), _ROUGHNESS, False)[:, 0] for curve in curves]
    path = "".join("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in curve) for curve in simple)
    (left, top), (right, bottom) = np.concatenate(curves).min(0), np.concatenate(curves).max(0)
    height = top - 4 if kind in ("found", "false") else bottom + _LINE_HEIGHT
    x, y = np.clip(((left + right) / 2, height), (2 * _LINE_HEIGHT, _LINE_HEIGHT), size - (2 * _LINE_HEIGHT, 4)).round()
    return {"kind": kind, "caption": caption, "path": path, "x": x, "y": y}
