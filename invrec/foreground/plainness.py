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
_FAINTEST_OBJECT = 0.012  # The faintest object's gradient is this share of the image's range a pixel.
_LEAST_OUTLINE = 24  # The smallest object has this many edge pixels.
_OUTLINE_QUANTILE = 0.85  # This quantile of the gradients beside an outline stands for its strength.
_PARTLY_COVERED = 0.1  # A survey pixel is marked from this coverage, so that thin parts stay.
_LEAST_PICTURE = 0.93  # Share of each side, and of its own border, that a picture within a thin frame has.
_SMOOTHING = 0.8  # The survey is blurred by this many pixels.
_WITHIN, _NEAR, _CLEAR_OF = (np.ones((side, side), np.uint8) for side in (5, 7, 9))


class _Survey:
    """A small copy of a photograph's edges, beside what was cut out of it."""

    def __init__(self, image: Array, found: Foreground) -> None:
        edges, to_image = _edge_strength(image)
        self.mask = _mask(found, to_image, edges.shape)
        self._near = cv2.dilate(self.mask, _NEAR)
        self._outline = self._near > cv2.erode(self.mask, _WITHIN)
        level = np.quantile(edges[self._outline], _OUTLINE_QUANTILE) if self._outline.any() else np.inf
        self.edges = edges > _EDGE_SHARE * level
        self.areas = cv2.connectedComponentsWithStats(self.mask)[2][1:, cv2.CC_STAT_AREA]

    def is_one_piece(self) -> bool:
        """Whether the foreground is one piece that keeps clear of the rim. A convex one may graze it."""
        is_one = self.areas.max() > _ONE_PIECE * self.areas.sum()
        return bool(is_one and (not rim(self.mask).any() or _is_convex(self.mask)))

    def is_plain(self) -> bool:
        """The one test of a background: few edges lie off the foreground. One piece may lie even on coarse cloth."""
        if not self._outline.any():
            return not self.mask.any()  # The foreground is either too small to be seen here, or all of the image.
        strays = _without_borders((self.edges & (self._near == 0)).view(np.uint8))
        allowed = _MOST_STRAY_EDGES * np.count_nonzero(self.edges & self._outline)
        return bool(strays <= (allowed if self.is_one_piece() else min(allowed, _SURVEY_SIDE)))

    def is_invaded(self) -> bool:
        """What reaches in from outside the image may be a table, a rail or a part, but not a street."""
        parts = cv2.connectedComponents(self._near)[1]
        intruding = np.isin(parts, np.setdiff1d(rim(parts), [0]))
        return bool(np.count_nonzero(self.edges & intruding) > _LINE_WIDTH * len(rim(parts)))


def stands_alone(image: Array, found: Foreground) -> bool:
    """Whether what was cut out is one object on a plain background, and not a page or a piece of a larger image."""
    if found.source != "paper":
        return True
    survey = _Survey(image, found)
    if not survey.is_plain() or rim(mask := survey.mask).mean() > _MOST_OF_RIM:
        return False
    if not mask.any():
        return True
    is_scattered = len(survey.areas) > 2 and not survey.is_one_piece()
    is_print = is_scattered and _span(mask | survey.edges) > _PAGE_SPAN and _span(mask) > _PAGE_SPAN / 2
    return not (is_print or _is_busy_block(mask, survey.edges))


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
    preview = shrink(image, _PREVIEW_SIDE)[0]
    # A preview is quick and has no grain, so it decides, unless the objects are too small to show in it.
    judged, found = preview, _blobs_in(preview)
    if found is None:
        judged, found = image, _blobs_in(image)
    if found and found.source == "paper":
        survey = _Survey(judged, found)
        if not survey.is_plain() or survey.is_invaded():
            return None
    return found if judged is image else _blobs_in(image)


def _blobs_in(image: Array) -> Foreground | None:
    try:
        return extract_scene(image, SCENE_SIDE)
    except BadInput:
        return None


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
