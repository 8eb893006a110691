"""The report on a model's examples: each as it was given, and as the searches see it."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from invrec.foreground.cutout import Cutout, how_taken, is_piece, split_uncut
from invrec.foreground.examples import doubts
from invrec.geometry.matrices import Array, project, resized
from invrec.geometry.sampling import warp
from invrec.report.drawing import displayable
from invrec.report.evaluation import name_of
from invrec.report.html import filled, jpeg_address
from invrec.search.scene.edges import INFORMATION, RELIABILITY, Edges, X, Y
from invrec.search.scene.template import Template

_SIDE, _LONGEST_SIDE = 240, 1200  # pixels of a square thumbnail; a thin one has the same area, to be enlarged
_MOST_SHOWN = 300
_LEAST_INFORMATION = 8.0  # edge points that do not follow from their neighbours; a plain disc or rectangle has fewer
_WAYS = {"mask": "By its mask", "cut_out": "Cut out of a plain background", "whole": "Taken whole"}
_FIRM, _OPTIONAL = (255, 90, 31), (60, 170, 255)
_FRACTION_BITS = 4
_WHOLE = (
    "it has no mask and no plain background, so all of the image counts as the object. That suits a cover or a tight "
    "crop. Otherwise crop it, or give it a mask"
)
_SIMPLE = (
    "its edges are few, or all lines and circles, so in clutter only a near copy can be told from chance. Use a plain "
    "background, or a narrow --scale-range"
)
_TWIN = (
    "no view tells it from {!r}. Give the two one label, or train with a smaller --group or --max-rotation, or with a "
    "--scale-range"
)
_CUTOUT_ADVICE = "If the mask is not your object, crop it with more margin, or give it a transparent background"


def render(facts: Sequence[tuple[str, str]], model: Any, items: Sequence[Any], warnings: Sequence[str] = ()) -> bytes:
    """``items`` are the samples that ``model`` was fitted on. The doubtful ones come first."""
    has_twins = model.method_ == "template" and not model._indexes.catalogued()
    labels = model.classes_[model.examples_.classes].tolist()
    twins = {own: other for pair in (model._twins() if has_twins else ()) for own, other in (pair, pair[::-1])}
    reasons = [
        _TWIN.format(labels[twins[number]]) if number in twins else _doubt(model, number, item)
        for number, item in enumerate(items)
    ]
    shown = sorted(range(len(items)), key=lambda number: reasons[number] is None)[:_MOST_SHOWN]
    examples = [_example(model, number, items[number], reasons[number]) for number in shown]
    examples.sort(key=lambda each: not each["doubts"])
    doubtful = sum(map(bool, reasons)) + sum(bool(each["doubts"]) and not reasons[each["number"]] for each in examples)
    return filled(
        "example_page.html",
        title="invrec examples",
        facts=facts,
        examples=examples,
        total=len(items),
        doubtful=doubtful,
        warnings=warnings,
    )


def _doubt(model: Any, number: int, item: Any) -> str | None:
    packed = model.examples_.packed[number]
    if how_taken(packed) == "whole":
        return _WHOLE if model.whole_examples == "auto" else None
    uncut = split_uncut(packed)[1]
    doubt = doubts(item) if uncut and how_taken(uncut[0]) == "whole" else None
    return doubt and f"{doubt}. {_CUTOUT_ADVICE}"


def _example(model: Any, number: int, item: Any, doubt: str | None) -> dict[str, Any]:
    packed, image = model.examples_.packed[number], displayable(item)
    scale = min(_SIDE / np.sqrt(np.prod(image.shape[:2])), _LONGEST_SIDE / max(image.shape[:2]))
    shape = tuple(max(1, round(side * scale)) for side in image.shape[:2])
    given = cv2.resize(image, shape[::-1], interpolation=cv2.INTER_AREA if scale < 1 else cv2.INTER_NEAREST)
    to_image, readings = resized(image.shape, shape), model.examples_.take([number]).readings()[0]
    cutouts = [readings.cutout(reading, with_colour=True) for reading in range(len(readings))]
    is_crop = len(cutouts) > 1 and cutouts[1].taken == "whole"
    edges = [_edges(cutout, is_crop, given, to_image) for cutout in cutouts]
    mask = warp(cutouts[0].cover, np.linalg.solve(cutouts[0].to_image, to_image), shape)
    captions = ("As given", "Mask", "Edges", "Edges, uncut")
    images = (given, mask, *(drawn for drawn, _ in edges))
    way = _WAYS[how_taken(packed)] + ", and searched for uncut too" * is_crop
    way = "As the solid part within its lines, and as those lines" if len(cutouts) > 1 and not is_crop else way
    is_simple = model.method_ == "template" and max(information for _, information in edges) < _LEAST_INFORMATION
    return {
        "number": number,
        "label": model.classes_[model.examples_.classes[number]],
        "name": name_of(item, number),
        "way": way + ". Its box and centre are those of the whole image" * is_piece(packed),
        "doubts": [doubt] * bool(doubt) + [_SIMPLE] * is_simple,
        "figures": [(caption, jpeg_address(each)) for caption, each in zip(captions, images, strict=False)],
    }


def _edges(cutout: Cutout, is_crop: bool, thumbnail: Array, to_image: Array) -> tuple[Array, float]:
    """The thumbnail with the template's edge points on it, and the most information that they have at any size."""
    template = Template(cutout, is_crop=is_crop)
    edges = Edges.of(template)
    sizes = [edges.points[first:last] for first, last in edges.spans[0]]
    points = sizes[int(np.abs(edges.radii[0] - template.radius).argmin())]
    drawn = thumbnail // 3
    places = project(np.linalg.solve(to_image, cutout.to_image @ template.unit), points[:, [X, Y]])
    for place, reliability in zip(np.rint(places * 2**_FRACTION_BITS).astype(int), points[:, RELIABILITY], strict=True):
        colour = _FIRM if reliability else _OPTIONAL
        cv2.circle(drawn, place.tolist(), 24, colour, cv2.FILLED, cv2.LINE_AA, _FRACTION_BITS)
    return drawn, max(float(each[:, INFORMATION] @ (each[:, RELIABILITY] > 0)) for each in sizes)
