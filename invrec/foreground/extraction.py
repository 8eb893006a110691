"""Separating any image's object from its background, which becomes zero."""

from contextlib import suppress
from dataclasses import dataclass, replace

import cv2
import numpy as np

from invrec.base.samples import luminance, rim
from invrec.errors import BadInput
from invrec.foreground.background import Paper
from invrec.foreground.segmentation import NO_OBJECT, segment
from invrec.geometry.matrices import Array, project, zoom
from invrec.geometry.sampling import shrink

BLANK = "the image is blank"
TOO_SMALL = "the object is only a pixel or two, which has no shape"
FAINT = 0.06
"""Below this share of the strongest value, a pixel may be ringing or noise."""

_SURVEY_SIDE = 400  # The object is first sought at this many pixels a side. Only its surroundings are then read finely.
# A close-up's margin is this share of the object's length, plus this many pixels of the survey.
_CLOSE_UP_MARGIN, _CLOSE_UP_PIXELS = 0.05, 8
_CLOSE_UP_ROOM = 1.15  # A close-up's side is this many times its object's.
# Paper and shadow are measured on this many pixels round the marks, if that crop is under this share of the image.
_ROUND_MARKS, _WORTH_CROPPING = 12, 0.7
# An object needs this contrast in grey levels, or in a float image this share.
_LEAST_CONTRAST, _FLOAT_CONTRAST = 3, 3e-5
_MOST_OF_RIM = 0.6  # A background of one exact intensity must hold this share of the image's border.
# Intensities within this share of the range are equal. Colour is sought at this many pixels a side.
_TONE_SLACK, _COLOUR_SIDE = 0.08, 128
# A piece is dust below this share of the main part's mass. The share grows with the gap, up to the last value.
_DUST_SHARE, _DUST_GROWTH, _SURELY_A_PART = 0.02, 4, 0.4
_BESIDE = 0.04  # Crumbs within this share of the object's length belong to it.
_AT_EDGE_WEIGHT = 0.3  # A part that touches the image's edge counts with at most this share of its mass.
# Transparency over this share of the image is a mask. One that is trimmed to a plump object hides little more.
_LEAST_MASKED = 0.03
# Values below this share of the brightest count as zero, since the tail of a smooth object never quite ends.
_ROUNDS_TO_ZERO = 1e-4
_SQUARE_5 = np.ones((5, 5), np.uint8)


@dataclass(frozen=True)
class Foreground:
    """Part of an image, with the background at zero."""

    contrast: Array
    """How much each pixel differs from the background."""
    shade: Array
    """How much brighter than the background it is; negative where it is darker."""
    to_image: Array
    """This matrix goes from these pixels to the image's."""
    source: str
    """How the background was known: "zero", "flat", "alpha" or "paper"."""
    is_inverted: bool = False
    """Whether ``shade`` is darkness after all, as for ink on a flat, light background."""

    def crop(self, x: int, y: int, width: int, height: int) -> "Foreground":
        box = np.s_[y : y + height, x : x + width]
        return self._with(self.contrast[box], self.shade[box], zoom(1, (x, y)))

    def tight(self) -> "Foreground":
        marked = self.contrast if self.contrast.dtype == np.uint8 else (self.contrast > 0).view(np.uint8)
        box = cv2.boundingRect(marked)
        if not box[2]:
            raise BadInput(NO_OBJECT if self.source == "paper" else BLANK)
        return self.crop(*box)

    def only(self, keep: Array) -> "Foreground":
        return self._with(self.contrast * keep, self.shade * keep, np.eye(3))

    def shrunk(self, longest: int) -> "Foreground":
        contrast, matrix = shrink(self.contrast, longest)
        return self if contrast is self.contrast else self._with(contrast, shrink(self.shade, longest)[0], matrix)

    def _with(self, contrast: Array, shade: Array, to_self: Array) -> "Foreground":
        shade = contrast if self.shade is self.contrast else shade
        return replace(self, contrast=contrast, shade=shade, to_image=self.to_image @ to_self)


def extract_object(image: Array, longest: int) -> Foreground:
    """The one object of an image from `read_image`, without dust. Photographs are read at ``longest`` pixels."""
    known = _known_background(image)
    if known is not None:
        return _without_strays(known.tight(), None)
    image = _opaque(image)
    survey, to_image = shrink(image, _SURVEY_SIDE)
    paper = Paper.fit(survey, to_image)
    found = _without_strays(_where_marked(survey, to_image, paper), image.shape)
    if survey is image:
        return found
    low, high = project(found.to_image, np.array([(0, 0), found.contrast.shape[::-1]]))
    margin = _CLOSE_UP_MARGIN * (high - low).max() + _CLOSE_UP_PIXELS * to_image[0, 0]
    (left, top), (right, bottom) = np.maximum(low - margin, 0).astype(int), (high + margin).astype(int)
    close_up, to_crop = shrink(image[top:bottom, left:right], round(_CLOSE_UP_ROOM * longest))
    try:
        return _without_strays(_on_paper(close_up, zoom(1, (left, top)) @ to_crop, paper).tight(), image.shape)
    except BadInput:
        return found  # Grain that the survey averaged away can drown a faint object.


def extract_scene(image: Array, longest: int) -> Foreground:
    """Everything that stands out from the background."""
    known = _known_background(image)
    if known is not None:
        return known.shrunk(longest)
    image, to_image = shrink(_opaque(image), longest)
    return _on_paper(image, to_image, Paper.fit(image, to_image))


def is_blank(image: Array) -> bool:
    # The subsample settles nearly every image.
    return all((part == image[0, 0]).all() for part in (image[::8, ::8], image))


def _where_marked(image: Array, to_image: Array, paper: Paper) -> Foreground:
    """Most of an image is bare paper, and need not be read unless the object turns out to run on into it."""
    if paper.marked is not None:
        size = np.array(image.shape[1::-1])
        low, high = (paper.marked - to_image[:2, 2]) / to_image.diagonal()[:2]
        low, high = np.maximum(low - _ROUND_MARKS, 0).astype(int), np.minimum(high + _ROUND_MARKS, size).astype(int)
        if (high - low).prod() < _WORTH_CROPPING * size.prod():
            with suppress(BadInput):
                found = _on_paper(image[low[1] : high[1], low[0] : high[0]], to_image @ zoom(1, low), paper)
                if not rim(found.contrast).any():
                    return found.tight()
    return _on_paper(image, to_image, paper).tight()


def _on_paper(image: Array, to_image: Array, paper: Paper) -> Foreground:
    contrast, brighter = paper.difference(image, to_image)
    least = _LEAST_CONTRAST / (float(image.max()) + paper.lift) if image.dtype == np.uint8 else _FLOAT_CONTRAST
    kept = segment(contrast, least)
    return Foreground(kept, kept * brighter / (contrast + np.float32(1e-12)), to_image, "paper")


def _opaque(image: Array) -> Array:
    """Transparent corners or specks become the colour of the border."""
    if image.shape[2:] != (4,):
        return image
    border = rim(image)
    colour = np.median(border[border[:, 3] >= np.median(border[:, 3]), :3], 0)
    return np.where(image[..., 3:] >= image[..., 3].max() / 2, image[..., :3], colour.astype(image.dtype))


def _known_background(image: Array) -> Foreground | None:
    """The foreground where the background is exact: transparent, zero, or one of only two intensities."""
    if image.shape[2:] == (4,):
        alpha = image[..., 3]
        low, high = cv2.minMaxLoc(alpha)[:2]
        if high == 0:
            raise BadInput(f"{BLANK} (wholly transparent)")
        if low < high / 2 and _is_mask(alpha < high / 2, luminance(image)):
            return through_alpha(image)
        image = _opaque(image)
    if _is_on_zero(image):
        strongest = image if image.ndim == 2 else np.maximum.reduce(cv2.split(image))
        return Foreground(strongest, luminance(image), np.eye(3), "zero")
    grey = luminance(image)
    low, high = cv2.minMaxLoc(grey)[:2]
    if low == high and is_blank(image):
        raise BadInput(BLANK)
    border = rim(grey)
    is_flat = np.mean((border == low) | (border == high)) > _MOST_OF_RIM
    if low < high and is_flat and _is_two_tone(image, grey, low, high):
        dark = _background_is_dark(grey > (low + high) / 2)
        contrast = grey - grey.dtype.type(low) if dark else grey.dtype.type(high) - grey
        return Foreground(contrast, contrast, np.eye(3), "zero" if dark and low == 0 else "flat", not dark)
    if low == 0 and np.mean(border == 0) > _MOST_OF_RIM and image.ndim == 2:
        return Foreground(grey, grey, np.eye(3), "zero")
    return None


def _is_on_zero(image: Array) -> bool:
    if image.dtype == np.uint8:
        return not rim(image).any()
    return bool(image.min() >= 0 and rim(image).max() <= _ROUNDS_TO_ZERO * image.max())


def _is_mask(clear: Array, grey: Array) -> bool:
    """Whether transparency marks the object, and is not just specks or the rounded corners of a window."""
    return bool(rim(clear).mean() > 0.5 or clear.mean() > _LEAST_MASKED or np.ptp(grey[~clear]) == 0)


def through_alpha(image: Array) -> Foreground:
    alpha = np.ascontiguousarray(image[..., 3])
    return Foreground(alpha, luminance(image) * (alpha / np.float32(alpha.max())), np.eye(3), "alpha")


def _is_two_tone(image: Array, grey: Array, low: float, high: float) -> bool:
    """Whether every other intensity lies on an edge."""
    margin = _TONE_SLACK * (high - low)
    between = ((grey > low + margin) & (grey < high - margin)).view(np.uint8)
    # A colour nearly as bright as the paper is a third intensity all the same.
    small = shrink(image, _COLOUR_SIDE)[0].astype(np.float32)
    colourful = image.ndim == 3 and np.ptp(small[..., 0] - small[..., 2]) > high - low
    return not colourful and not cv2.erode(between, _SQUARE_5).any()


def _background_is_dark(light: Array) -> bool:
    """A shape that is cropped tightly can hold most of the border, but seldom the corners too."""
    return bool(rim(light).mean() + light[[0, 0, -1, -1], [0, -1, 0, -1]].mean() <= 1)


def _without_strays(found: Foreground, photograph_shape: tuple[int, ...] | None) -> Foreground:
    """Drop dust and, in a photograph, whatever reaches in from outside. Parts of the object stay."""
    marked = (found.contrast > FAINT * found.contrast.max()).view(np.uint8)
    if len(cv2.findContours(marked, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]) == 1:
        return found
    count, parts, stats, _ = cv2.connectedComponentsWithStats(marked)
    mass = np.bincount(parts[marked > 0], found.contrast[marked > 0], count)
    if photograph_shape is not None:
        mass[_intruders(stats, mass, found.to_image, photograph_shape)] = 0
    # The further from the main part, the larger a part must be to belong to it.
    main = mass.argmax()
    low, high = stats[:, :2], stats[:, :2] + stats[:, 2:4]
    gap = np.maximum(low - high[main], low[main] - high).max(1).clip(0) / stats[main, 2:4].max()
    keep = mass >= np.minimum(_DUST_SHARE * (1 + (_DUST_GROWTH * gap) ** 2), _SURELY_A_PART) * mass[main]
    if (mass[~keep] > 0).any():
        distance = cv2.distanceTransform((~keep[parts]).view(np.uint8), cv2.DIST_L2, 3)
        keep[parts[distance < _BESIDE * stats[keep, 2:4].max() + 2]] = True
    keep &= mass > 0
    if keep[1:].all():
        return found
    return found.only(cv2.dilate(keep[parts].view(np.uint8), _SQUARE_5) & (keep[parts] | (parts == 0))).tight()


def _intruders(stats: Array, mass: Array, to_image: Array, shape: tuple[int, ...]) -> Array:
    """The parts that touch the image's edge, such as the table beside the paper, unless one is the object."""
    size, slack = np.array(shape[1::-1]), 2 * to_image[0, 0]
    low, high = project(to_image, stats[:, :2]), project(to_image, stats[:, :2] + stats[:, 2:4])
    sides = (low < slack).sum(1) + (high > size - slack).sum(1)
    off_centre = np.abs((low + high) / size - 1).max(1)
    weight = mass * np.where(sides > 0, _AT_EDGE_WEIGHT * (1.02 - off_centre) ** 2, 1)
    return (sides > 0) & (np.arange(len(mass)) != weight.argmax())
