"""The part of an image that is searched, where the object's place is roughly known."""

from typing import NamedTuple

import numpy as np

from invrec.foreground.cutout import Cutout
from invrec.geometry.matrices import Array, project, zoom
from invrec.geometry.sampling import shrink
from invrec.search.scene.gallery import Gallery


class Settings(NamedTuple):
    largest_crop: int = 800  # The image round one object is reduced to this many pixels a side.
    # Pixels a side; a larger plain one is mostly bare paper, or shows its object larger than needed:
    large_image: int = 1280
    least_crop: int = 8  # A crop with fewer pixels a side has no gradients.
    # Crops start at multiples of this, so that their first octaves share their pixels with the whole image's.
    aligned: int = 16
    small_object: int = 100  # Objects with a smaller radius in pixels are sought in a crop round the region.
    # Larger objects are sought in the whole image reduced by this factor, where they still have 33 pixels.
    reduction: int = 3
    worth_views: float = 0.7  # The two views save nothing if they have more than this share of the image's pixels.


SETTINGS = Settings()

_LARGEST_COORDINATE = 2**30


def around_pose(
    image: Array, gallery: Gallery, template: int, pose: Array, radii: float
) -> tuple[Array, Array, Array] | None:
    """The crop that reaches ``radii`` from an object's centre, the matrix back to the image, and the pose in it."""
    centre = project(pose, np.zeros((1, 2)))[0]
    reach = radii * np.abs(project(pose, gallery.hulls[template]) - centre).max() + SETTINGS.least_crop
    crop, to_image = _square(image, gallery, centre, reach, SETTINGS.largest_crop)
    if min(crop.shape[:2]) < SETTINGS.least_crop:
        return None
    pose = np.linalg.solve(to_image, pose)
    return crop, to_image, pose / pose[2, 2]


def around_points(image: Array, points: Array, reach: float) -> tuple[Array | None, Array]:
    """Crop `around_region` for the box of some points. There is no crop if that lies outside the image."""
    points = points.reshape(-1, 2).clip(-_LARGEST_COORDINATE, _LARGEST_COORDINATE)
    crop, to_image = around_region(image, np.r_[points.min(0), points.max(0)], reach + SETTINGS.least_crop)
    return (crop if min(crop.shape[:2]) >= SETTINGS.least_crop else None), to_image


def around_cutout(image: Array, gallery: Gallery, cutout: Cutout | None) -> tuple[Array, Array]:
    """Crop a large image round a ``cutout`` that is all that lies in it. Return the matrix back to the image too."""
    if cutout is None or max(image.shape[:2]) <= SETTINGS.large_image:
        return image, np.eye(3)
    low, high = project(cutout.to_image, np.array([(0, 0), cutout.cover.shape[::-1]]))
    return _square(
        image, gallery, (low + high) / 2, max((high - low).max(), SETTINGS.large_image / 2), SETTINGS.large_image
    )


def around_region(image: Array, region: Array, reach: float) -> tuple[Array, Array]:
    """The crop that reaches so far beyond a box, and the matrix back to the image."""
    left, top = (int(max(each - reach, 0)) // SETTINGS.aligned * SETTINGS.aligned for each in region[:2])
    right, bottom = (int(max(each + reach, 0)) + 1 for each in region[2:])
    return np.ascontiguousarray(image[top:bottom, left:right]), zoom(1, (left, top))


def views_of_region(image: Array, region: Array | None) -> list[tuple[Array, Array]]:
    """Return a crop that holds the region's small objects, and the whole image reduced for its large ones.

    Each has its matrix to the image. There are none where they would save little.
    """
    if region is None:
        return []
    views = [
        around_region(image, region, SETTINGS.small_object),
        shrink(image, max(max(image.shape[:2]) // SETTINGS.reduction, 1)),
    ]
    return views if sum(view.size for view, _ in views) < SETTINGS.worth_views * image.size else []


def _square(image: Array, gallery: Gallery, centre: Array, reach: float, longest: int) -> tuple[Array, Array]:
    (left, top), (right, bottom) = (
        np.clip(centre + side * reach, 0, _LARGEST_COORDINATE).astype(int) for side in (-1, 1)
    )
    crop, to_crop = image[top:bottom, left:right], np.eye(3)
    # A scale_range counts in the image's own pixels, so it forbids reducing.
    if crop.size and gallery.allowed.scale_range is None:
        crop, to_crop = shrink(crop, longest)
    return crop, zoom(1, (left, top)) @ to_crop
