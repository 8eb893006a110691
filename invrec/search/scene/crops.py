"""The part of an image that is searched, where the object's place is roughly known."""

import numpy as np

from invrec.foreground.cutout import Cutout
from invrec.geometry.matrices import Array, project, zoom
from invrec.geometry.sampling import shrink
from invrec.search.scene.gallery import Gallery

_LARGEST_CROP = 800  # pixels a side, to which the image round one object is reduced
_LARGE_IMAGE = 1280  # pixels a side; a larger plain one is mostly bare paper, or shows its object larger than needed
_LEAST_CROP = 8  # pixels a side
_LARGEST_COORDINATE = 2**30
_ALIGNED = 16  # pixels: a crop's first octaves then share their pixels with those of the whole image
_SMALL_OBJECT, _REDUCTION = 100, 3  # pixels of radius; a larger object still has 33 in the reduced image
_WORTH_VIEWS = 0.7  # of the image's pixels


def around_pose(
    image: Array, gallery: Gallery, template: int, pose: Array, radii: float
) -> tuple[Array, Array, Array] | None:
    """The crop that reaches ``radii`` from an object's centre, the matrix back to the image, and the pose in it."""
    centre = project(pose, np.zeros((1, 2)))[0]
    reach = radii * np.abs(project(pose, gallery.hulls[template]) - centre).max() + _LEAST_CROP
    crop, to_image = _square(image, gallery, centre, reach, _LARGEST_CROP)
    if min(crop.shape[:2]) < _LEAST_CROP:
        return None
    pose = np.linalg.solve(to_image, pose)
    return crop, to_image, pose / pose[2, 2]


def around_points(image: Array, points: Array, reach: float) -> tuple[Array | None, Array]:
    """`around_region` for their box. There is no crop if that lies outside the image."""
    points = points.reshape(-1, 2).clip(-_LARGEST_COORDINATE, _LARGEST_COORDINATE)
    crop, to_image = around_region(image, np.r_[points.min(0), points.max(0)], reach + _LEAST_CROP)
    return (crop if min(crop.shape[:2]) >= _LEAST_CROP else None), to_image


def around_cutout(image: Array, gallery: Gallery, cutout: Cutout | None) -> tuple[Array, Array]:
    """All of the image, unless it is large and ``cutout`` is all that lies in it; and the matrix back to it."""
    if cutout is None or max(image.shape[:2]) <= _LARGE_IMAGE:
        return image, np.eye(3)
    low, high = project(cutout.to_image, np.array([(0, 0), cutout.cover.shape[::-1]]))
    return _square(image, gallery, (low + high) / 2, max((high - low).max(), _LARGE_IMAGE / 2), _LARGE_IMAGE)


def around_region(image: Array, region: Array, reach: float) -> tuple[Array, Array]:
    """The crop that reaches so far beyond a box, and the matrix back to the image."""
    left, top = (int(max(each - reach, 0)) // _ALIGNED * _ALIGNED for each in region[:2])
    right, bottom = (int(max(each + reach, 0)) + 1 for each in region[2:])
    return np.ascontiguousarray(image[top:bottom, left:right]), zoom(1, (left, top))


def views_of_region(image: Array, region: Array | None) -> list[tuple[Array, Array]]:
    """For objects of any size: a crop that holds the small ones, and all the image, reduced, for the large ones.

    Each has its matrix to the image. There are none where they would save little.
    """
    if region is None:
        return []
    views = [around_region(image, region, _SMALL_OBJECT), shrink(image, max(max(image.shape[:2]) // _REDUCTION, 1))]
    return views if sum(view.size for view, _ in views) < _WORTH_VIEWS * image.size else []


def _square(image: Array, gallery: Gallery, centre: Array, reach: float, longest: int) -> tuple[Array, Array]:
    (left, top), (right, bottom) = (
        np.clip(centre + side * reach, 0, _LARGEST_COORDINATE).astype(int) for side in (-1, 1)
    )
    crop, to_crop = image[top:bottom, left:right], np.eye(3)
    if crop.size and gallery.allowed.scale_range is None:  # which counts in the image's own pixels
        crop, to_crop = shrink(crop, longest)
    return crop, zoom(1, (left, top)) @ to_crop
