"""Whether an image's background is plain enough for what was cut out of it to be trusted."""

import cv2
import numpy as np

from invrec.base.samples import rim
from invrec.errors import BadInput
from invrec.foreground.extraction import FAINT, Foreground, extract_scene, is_blank
from invrec.geometry.matrices import Array
from invrec.geometry.sampling import blur, derivatives, shrink, warp

SCENE_SIDE = 2048
"""The blobs of a scene are cut out at up to this many pixels a side."""

_SURVEY_SIDE = 160  # At this many pixels a side, grain is averaged away and print is not.
_PREVIEW_SIDE = 224  # This many pixels a side are enough to see that a scene is cluttered.
_EDGE_SHARE = 0.3  # Edges below this share of the outline's strength are shadows and creases.
_MOST_STRAY_EDGES = 0.6  # A plain background has at most this many edge pixels for each one on the object's outline.
_MOST_OF_RIM = 0.15  # An object that holds more than this share of the image's border is a piece of a larger image.
_CONVEX = 0.98  # A convex piece fills this share of its hull. Clutter that hangs on to it makes a neck.
_ONE_PIECE = 0.97  # An object is one piece if its largest part has this share of the area.
_PAGE_SPAN = 0.7  # Separate marks that span this much of both sides are print on a page.
_PAGE_AREA = 0.68  # So is a busy block that fills this share of the image.
_SQUARENESS = 0.81  # A block fills this share of its own box, which a disc does not.
_PAGE_EDGES = 3.0  # A busy block has this many times the edge pixels of a bare outline.
_LINE_WIDTH = 4  # An edge is this many survey pixels wide.
_LEAST_FEATURE = 6.0  # There is only grain unless the strongest edge is this many times the median one.
_LEAST_SLOPE = 1.5  # Below this many grey levels a survey pixel, there is only uneven light.
_TEXTURE_SLOPE = 12.0  # Above this many, even an all-over pattern is more than grain.
_STRIP = 16  # The strip that is looked at first has this many rows to either side of the middle.
_MOST_COVERED = 0.6  # Objects cover at most this share of a plain scene.
_MOST_STRAYS_IN_SCENE = 0.1  # A plain scene has at most this many edge pixels off its blobs for each one on them.
_FAINTEST_OBJECT = 0.012  # The faintest object's gradient is this share of the image's range a pixel.
_LEAST_OUTLINE = 24  # The smallest object has this many edge pixels.
# These quantiles of the gradients stand for an edge: beside one outline, and all over a scene's blobs.
_OUTLINE_QUANTILE, _BLOBS_QUANTILE = 0.85, 0.9
_PARTLY_COVERED = 0.1  # A survey pixel is marked from this coverage, so that thin parts stay.
_LEAST_PICTURE = 0.93  # Share of each side, and of its own border, that a picture within a thin frame has.
_SMOOTHING = 0.8  # The survey is blurred by this many pixels.
_WITHIN, _NEAR, _CLEAR_OF = (np.ones((side, side), np.uint8) for side in (5, 7, 9))


def stands_alone(image: Array, found: Foreground) -> bool:
    """Whether what was cut out of a photograph is an object on a plain background, and not a piece of an image."""
    edges, to_image = _edge_strength(image)
    mask = _mask(found, to_image, edges.shape)
    near = cv2.dilate(mask, _NEAR)
    outline = near > cv2.erode(mask, _WITHIN)
    if not outline.any():
        return bool(not mask.any())  # The object is either too small for the survey to see, or all of the image.
    strong = edges > _EDGE_SHARE * np.quantile(edges[outline], _OUTLINE_QUANTILE)
    strays = _without_borders((strong & (near == 0)).view(np.uint8))
    parts = cv2.connectedComponentsWithStats(mask)[2][1:, cv2.CC_STAT_AREA]
    # One piece that keeps clear of the rim is an object, even on coarse cloth. A convex one may graze the rim.
    is_one_piece = parts.max() > _ONE_PIECE * parts.sum() and (not rim(mask).any() or _is_convex(mask))
    allowed = _MOST_STRAY_EDGES * np.count_nonzero(strong & outline)
    if strays > (allowed if is_one_piece else min(allowed, _SURVEY_SIDE)) or rim(mask).mean() > _MOST_OF_RIM:
        return False
    is_print = (
        len(parts) > 2 and not is_one_piece and _span(mask | strong) > _PAGE_SPAN and _span(mask) > _PAGE_SPAN / 2
    )
    return not (is_print or _is_busy_block(mask, strong))


def unframed(image: Array) -> Array:
    """Continue the picture into any thin frame of one exact intensity, since that frame is no background."""
    tone, middle = image[0, 0], np.atleast_3d(image[len(image) // 2])
    inner = np.flatnonzero((middle.reshape(len(middle), -1) != tone).any(1))
    if len(inner) < _LEAST_PICTURE * len(middle) or (rim(image) != tone).any():
        return image
    is_picture = np.asarray(np.atleast_3d(image != tone).any(2), np.uint8)
    x, y, width, height = cv2.boundingRect(is_picture)
    box = np.s_[y : y + height, x : x + width]
    if height < _LEAST_PICTURE * len(image) or rim(is_picture[box]).mean() < _LEAST_PICTURE or is_blank(image[box]):
        return image
    margins = y, len(image) - y - height, x, len(middle) - x - width
    return cv2.copyMakeBorder(image[box], *margins, cv2.BORDER_REPLICATE)


def plain_scene(image: Array) -> Foreground | None:
    """Everything that stands out from the background, unless the background is not plain."""
    image = unframed(image)
    survey = shrink(image, _PREVIEW_SIDE)[0]
    try:
        if survey is not image and not _has_plain_background(survey, extract_scene(survey, SCENE_SIDE), blank=True):
            return None
    except BadInput:
        pass  # The objects may be too small for the survey.
    try:
        found = extract_scene(image, SCENE_SIDE)
    except BadInput:
        return None
    return found if _has_plain_background(image, found, blank=False) else None


def _has_plain_background(image: Array, found: Foreground, blank: bool) -> bool:
    if found.source != "paper":
        return True
    edges, to_image = _edge_strength(image, 2 * _SURVEY_SIDE)
    mask = _mask(found, to_image, edges.shape)
    near = cv2.dilate(mask, _NEAR)
    if not mask.any():
        return blank
    strong = edges > _EDGE_SHARE * np.quantile(edges[near > 0], _BLOBS_QUANTILE)
    strays = _without_borders((strong & (near == 0)).view(np.uint8))
    if mask.mean() > _MOST_COVERED or strays > _MOST_STRAYS_IN_SCENE * np.count_nonzero(strong & (near > 0)):
        return False
    # What reaches in from outside may be a table, a rail or a part, but not a street.
    parts = cv2.connectedComponents(near)[1]
    intruding = np.isin(parts, np.setdiff1d(rim(parts), [0]))
    return bool(np.count_nonzero(strong & intruding) <= _LINE_WIDTH * len(rim(parts)))


def holds_all(image: Array, found: Foreground) -> bool:
    """Whether nothing at all shows beside the foreground. The extraction drops a pale part beside a dark one."""
    if max(image.shape[:2]) > SCENE_SIDE:
        return False
    edges, to_image = _edge_strength(image, SCENE_SIDE)
    beside = edges[cv2.dilate(_mask(found, to_image, edges.shape), _CLEAR_OF) == 0]
    if not beside.size:
        return True
    least = max(_LEAST_FEATURE * np.median(beside[::7]), _FAINTEST_OBJECT * float(np.ptp(image)))
    return bool(np.count_nonzero(beside > least) < _LEAST_OUTLINE)


def is_featureless(image: Array) -> bool:
    """Whether there is only light and grain."""
    gain = 255 / max(float(np.abs(image).max()), 1e-30)
    middle = image[max(len(image) // 2 - _STRIP, 0) : len(image) // 2 + _STRIP]
    if (
        max(image.shape[:2]) <= 4 * _SURVEY_SIDE
        and gain * _edge_strength(middle, 4 * _SURVEY_SIDE)[0].max() > 2 * _TEXTURE_SLOPE
    ):
        return False  # One strip settles most images.
    edges = gain * _edge_strength(image, 4 * _SURVEY_SIDE)[0]
    return bool(edges.max() < max(min(_LEAST_FEATURE * np.median(edges), _TEXTURE_SLOPE), _LEAST_SLOPE))


def _mask(found: Foreground, to_image: Array, shape: tuple[int, ...]) -> Array:
    marked = (found.contrast > FAINT * found.contrast.max()).astype(np.float32)
    return (warp(marked, np.linalg.solve(found.to_image, to_image), shape) > _PARTLY_COVERED).view(np.uint8)


def _without_borders(edges: Array) -> int:
    """How many edge pixels there are, apart from single lines that come in from outside, as a table's edge does."""
    left, top, width, height, area = cv2.connectedComponentsWithStats(edges)[2][1:].T
    touches = (left == 0) | (top == 0) | (left + width == edges.shape[1]) | (top + height == edges.shape[0])
    return int(area[~touches | (area > _LINE_WIDTH * (width + height))].sum())


def _span(mask: Array) -> float:
    return float((np.array(cv2.boundingRect(mask)[2:]) / mask.shape[::-1]).min())


def _is_convex(mask: Array) -> bool:
    hull = cv2.fillConvexPoly(np.zeros_like(mask), cv2.convexHull(cv2.findNonZero(mask)), 1)
    return bool(np.count_nonzero(mask) >= _CONVEX * np.count_nonzero(hull))


def _is_busy_block(mask: Array, edges: Array) -> bool:
    hull = cv2.convexHull(cv2.findNonZero(mask))
    width, height = cv2.boundingRect(mask)[2:]
    is_busy = np.count_nonzero(edges) > _PAGE_EDGES * _LINE_WIDTH / 2 * cv2.arcLength(hull, True)
    return bool(is_busy and cv2.contourArea(hull) > max(_PAGE_AREA * mask.size, _SQUARENESS * width * height))


def _edge_strength(image: Array, longest: int = _SURVEY_SIDE) -> tuple[Array, Array]:
    small, to_image = shrink(image[..., :3] if image.ndim == 3 else image, longest)
    across, down = derivatives(blur(small.astype(np.float32), _SMOOTHING, repeat_border=True))
    squared = across**2 + down**2
    return np.sqrt(squared if squared.ndim == 2 else cv2.transform(squared, np.full((1, 3), 1 / 3))), to_image
