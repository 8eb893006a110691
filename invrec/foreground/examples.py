"""How an image becomes an example: by its mask, cut out of a plain background, or whole."""

from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np

from invrec.base.samples import FILE_TYPES, luminance, read_image
from invrec.errors import BadInput
from invrec.foreground.cad import solid_within
from invrec.foreground.cutout import LONGEST_SIDE, Cutout, eight_bits
from invrec.foreground.extraction import BLANK, Foreground, extract_object, is_blank, through_alpha
from invrec.foreground.outliers import without_outliers
from invrec.foreground.packshots import product_mask
from invrec.foreground.plainness import holds_all, is_featureless, stands_alone
from invrec.foreground.printed import packed_compactly
from invrec.foreground.segmentation import NO_OBJECT
from invrec.geometry.boxes import size_of
from invrec.geometry.matrices import Array, project
from invrec.geometry.sampling import blur, derivatives, filled_from_nearest, shrink
from invrec.io.images import is_vector
from invrec.io.sources import Source

FEATURELESS = f"{NO_OBJECT}, and the image has no edges to match on"
CLUTTERED = "it does not stand on a plain background; give it a mask, or allow whole_examples"

_MOST_IGNORED = 0.99  # A mask that hides this share of an object leaves only its own soft edge.
_QUICK_LOOK = 160  # A catalogue's image is first looked at with this many pixels a side.
_SMALL_CORNERS = 0.9  # A card is at least this opaque if its mask only rounds off its corners.
_CONVEX = 0.99  # A mask that fills this share of its convex hull may be a box or a circle drawn round the object.
# The quantile of the gradients in a mask that stands for its edges; the grey levels a pixel that those have at least;
# and the share of them from which the mask's outline lies on an edge:
_STRONG_QUANTILE, _LEAST_EDGE, _OUTLINE_EDGE = 0.98, 8.0, 0.25
_SMOOTHED = 0.25  # Share of an outline's pixels that anti-aliasing leaves partly transparent. A drawn mask has none.
_AT_BORDER = 0.75  # An object within this many pixels of the image's border may run on beyond it.
_SMALL_OBJECT = 32  # In an object shorter than this many pixels, a mask that is one pixel off changes the shape.
_SMALL_CROP = 128  # An image with at most this many pixels a side is a crop, whatever its margins.
_CROP_SPAN = 0.5  # A larger image is a crop if its object spans this share of both sides.
# So is one whose object spans this share of one side. A doubtful cutout that spans less may be only a piece.
_FULL_SPAN = 0.8


@dataclass(frozen=True)
class Masked(Source):
    """A sample with the mask of its pixels that are to be ignored. Neither is read until it is needed."""

    sample: Any
    ignore: Any

    def __str__(self) -> str:
        return str(self.sample) if isinstance(self.sample, FILE_TYPES) else "with its ignore mask"

    def pixels(self) -> Array:
        return read_image(self.sample)

    def mask(self, shape: tuple[int, ...]) -> Array:
        """Return the mask's bright pixels, or its opaque ones if it was painted on a transparent layer."""
        try:
            image = read_image(self.ignore)
        except BadInput as error:
            raise BadInput(f"its ignore mask cannot be used: {error}") from error
        if image.shape[:2] != shape[:2]:
            own, wanted = (f"{each[1]} x {each[0]}" for each in (image.shape, shape))
            raise BadInput(f"its ignore mask has {own} pixels, but the example has {wanted}")
        is_layer = image.shape[2:] == (4,) and image[..., 3].min() < image[..., 3].max() / 2
        plane = image[..., 3] if is_layer else image[..., :3].max(2) if image.ndim == 3 else image
        return np.ascontiguousarray(plane > max(float(plane.max()), 0) / 2)


def take_example(item: Any, whole: bool | str) -> Cutout:
    """The example in a sample, which may be `Masked`. ``whole`` is the option ``whole_examples``."""
    image = read_image(item)
    if not isinstance(item, Masked) or not (mask := item.mask(image.shape)).any():
        if whole is not True and is_vector(item) and (solid := solid_within(image)) is not None:
            return replace(_take(solid, False), uncut=_take(image, False), taken="mask")
        return _take(image, whole)
    if mask.all():
        raise BadInput("its ignore mask hides all of it")
    try:
        cutout = _take(filled_from_nearest(image, mask), whole).ignoring(mask)
    except BadInput as error:
        raise BadInput(f"its ignore mask leaves nothing to match on: {error.cause}") from error
    assert cutout.ignored is not None
    if np.average(cutout.ignored, weights=cutout.cover) > _MOST_IGNORED * 255:
        raise BadInput("its ignore mask hides all of the object")
    return cutout


def take_for_catalogue(item: Any, whole: bool | str) -> tuple[bytes, Array]:
    """Take an example and pack it. A quick look at a reduced copy shows whether it fills its image, as most do."""
    if whole == "auto" and not isinstance(item, Masked) and not is_vector(item):
        item = read_image(item)
        if item.shape[2:] != (4,) and min(item.shape[:2]) > _QUICK_LOOK:
            whole = _object_in(shrink(item, _QUICK_LOOK)[0], must_exist=False) is None or whole
    return packed_compactly(take_example(item, whole))


def _take(image: Array, whole: bool | str) -> Cutout:
    image = without_outliers(image)
    found = None if whole is True else _object_in(image, must_exist=whole is False)
    if found is None:
        return _whole(image, without_backdrop=whole is not True)
    cutout = Cutout.from_foreground(found, image).with_colour()
    if whole is False or not _is_crop(image, found):
        return cutout
    try:
        uncut = _whole(image, without_backdrop=True)
    except BadInput:
        return cutout
    is_small = max(image.shape[:2]) <= _SMALL_CROP and _spans(image, found).min() < _FULL_SPAN
    return replace(cutout, uncut=uncut, is_piece=bool(is_small and _doubt_about_cutout(image, found)))


def doubts(item: Any) -> str | None:
    """Say why the cutout of a sample that has an ``uncut`` reading may not be the object that was meant."""
    image = read_image(item)
    image = without_outliers(filled_from_nearest(image, item.mask(image.shape)) if isinstance(item, Masked) else image)
    found = _object_in(image, must_exist=False)
    assert found is not None
    if found.source == "alpha":
        return "its mask is a box or a loose outline, which may hold some background"
    return _doubt_about_cutout(image, found)


def _doubt_about_cutout(image: Array, found: Foreground) -> str | None:
    """Why what was cut out of a crop may not be all of its object."""
    if found.source == "alpha":
        return None
    if _reaches_border(image, found):
        return "it reaches the border of its image"
    if not holds_all(image, found):
        return "the cutout leaves out some of the image's edges"
    if np.ptp(_corners(found), axis=0).max() < _SMALL_OBJECT and _spans(image, found).max() > _CROP_SPAN:
        return "it is too small to be cut out exactly"
    return None


def _is_crop(image: Array, found: Foreground) -> bool:
    """Whether the image may be a box drawn closely round its object. Zero all round it is as good as a mask."""
    if found.source == "alpha":
        solid = cv2.findNonZero((found.contrast > found.contrast.max() / 2).view(np.uint8))
        is_convex = len(solid) > _CONVEX * size_of(solid) ** 2
        return bool(is_convex or _is_mask_loose(image)) and not _is_artwork(image)
    spans = _spans(image, found)
    is_close = max(image.shape[:2]) <= _SMALL_CROP or spans.min() > _CROP_SPAN or spans.max() > _FULL_SPAN
    return bool(is_close and (found.source != "zero" or _reaches_border(image, found)))


def _is_mask_loose(image: Array) -> bool:
    """Whether the picture has edges within its mask, but few along it. Then the mask's outline is not the object's."""
    inside = (image[..., 3] > image[..., 3].max() / 2).view(np.uint8)
    across, down = derivatives(eight_bits(image[..., :3]))
    strong = np.quantile(np.hypot(across, down).max(2)[inside > 0], _STRONG_QUANTILE)
    # Edges that only cross the outline, as print does under a round mask, are not the object's own.
    outline = inside > cv2.erode(inside, None)
    x, y = (each[outline][:, None] for each in derivatives(blur(inside.astype(np.float32), 1)))
    on_outline = (np.abs(across[outline] * x + down[outline] * y) / (np.hypot(x, y) + 1e-6)).max(1)
    return bool(strong > _LEAST_EDGE and np.mean(on_outline > _OUTLINE_EDGE * strong) < 0.5)


def _is_artwork(image: Array) -> bool:
    """Whether a program drew or erased round the object, so that no picture runs on under the transparent part.

    A black icon on transparent black has no edge along its mask, but the mask is still its outline.
    """
    alpha, colours = image[..., 3] / image[..., 3].max(), eight_bits(image[..., :3])
    hidden, inside = colours[alpha == 0], (alpha > 0.5).view(np.uint8)
    if not len(hidden) or np.ptp(hidden, axis=0).any():
        return False
    outline = inside > cv2.erode(inside, None)
    return bool(np.mean((alpha[outline] < 1) | (colours[outline] != hidden[0]).any(1)) > _SMOOTHED)


def _reaches_border(image: Array, found: Foreground) -> bool:
    low, high = _corners(found) + 0.5
    return bool(min(*low, *(image.shape[1::-1] - high)) < _AT_BORDER)


def _corners(found: Foreground) -> Array:
    return project(found.to_image, np.array([(0, 0), found.contrast.shape[::-1]]) - 0.5)


def _spans(image: Array, found: Foreground) -> Array:
    """The shares of the image's width and height."""
    return np.ptp(_corners(found), axis=0) / image.shape[1::-1]


def _object_in(image: Array, must_exist: bool) -> Foreground | None:
    if image.shape[2:] == (4,) and image[[0, 0, -1, -1], [0, -1, 0, -1], 3].max() < image[..., 3].max() / 2:
        return (
            through_alpha(image).tight()
            if image[..., 3].mean() > _SMALL_CORNERS * 255
            else extract_object(image, LONGEST_SIDE)
        )
    try:
        found = extract_object(image, LONGEST_SIDE)
    except BadInput as error:
        if must_exist or error.cause != NO_OBJECT:
            raise
        return None
    if stands_alone(image, found):
        return found
    if must_exist:
        raise BadInput(CLUTTERED)
    return None


def _whole(image: Array, *, without_backdrop: bool) -> Cutout:
    pixels = eight_bits(image[..., :3] if image.ndim == 3 else image)
    if is_blank(pixels):
        raise BadInput(BLANK)
    if is_featureless(pixels):
        raise BadInput(FEATURELESS)
    alpha = image[..., 3:] if image.shape[2:] == (4,) else np.full((*image.shape[:2], 1), 255, np.uint8)
    product = product_mask(pixels) if without_backdrop and alpha.min() >= 255 else None
    found = through_alpha(np.dstack([luminance(pixels)] * 3 + [alpha.astype(np.uint8) if product is None else product]))
    found = found if product is None else found.tight()
    return replace(Cutout.from_foreground(found, image), taken="whole").with_colour()
