"""Reading images in a frame, with a low-pass filter wherever that shrinks them."""

from collections.abc import Callable
from functools import cache
from math import ceil, gcd, hypot

import cv2
import numpy as np
from scipy.ndimage import map_coordinates

from invrec.geometry.matrices import Array, local_linear, move, pixel_grid, project, resized, zoom

_LONGEST_STEP = 1.5  # bilinear samples further apart than this, in pixels, start to skip pixels
_LARGEST_SIDE = 8192  # pixels of a supersampled image, which bounds the memory
_REMAP_LIMIT, _PIECE = 32766, 16384  # pixels: OpenCV's 16-bit coordinates end at the first, so images go in pieces
_PULL = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP


def warp(image: Array, frame: Array, shape: tuple[int, ...], *, repeat_border: bool = False) -> Array:
    """The image read at ``frame`` @ each pixel of an output of ``shape``. Outside it is zero, or else its border."""
    height, width = shape
    border = cv2.BORDER_REPLICATE if repeat_border else cv2.BORDER_CONSTANT
    is_affine = frame[2, 0] == 0 and frame[2, 1] == 0 and frame[2, 2] == 1
    (a, b), (c, d) = (frame[:2, :2] if is_affine else 1.3 * local_linear(frame, np.array([width, height]) / 2)).tolist()
    across = max(1, min(ceil(hypot(a, c) / _LONGEST_STEP), _LARGEST_SIDE // width))
    down = max(1, min(ceil(hypot(b, d) / _LONGEST_STEP), _LARGEST_SIDE // height))
    fine = (height * down, width * across)
    if fine != shape:
        frame = frame @ resized(shape, fine)
    result = resample(image, frame, fine, border)
    return result if fine == shape else cv2.resize(result, (width, height), interpolation=cv2.INTER_AREA)


def resample(image: Array, frame: Array, shape: tuple[int, ...], border: int = cv2.BORDER_CONSTANT) -> Array:
    """`warp` with no filter. OpenCV's coordinates have 16 bits, so long images go piece by piece."""
    if max(shape) > _REMAP_LIMIT:
        axis = int(np.argmax(shape))
        pieces = [(start, min(_PIECE, shape[axis] - start)) for start in range(0, shape[axis], _PIECE)]
        return np.concatenate(
            [
                resample(
                    image,
                    frame @ zoom(1, (start * axis, start * (1 - axis))),
                    (shape[0], size) if axis else (size, shape[1]),
                    border,
                )
                for start, size in pieces
            ],
            axis,
        )
    if max(image.shape[:2]) > _REMAP_LIMIT:
        image, to_image = _within_reach(image, project(frame, np.array([(0, 0), (0, 1), (1, 0), (1, 1)]) * shape[::-1]))
        frame = np.linalg.solve(to_image, frame)
    if frame[2, 0] == 0 and frame[2, 1] == 0 and frame[2, 2] == 1:
        return cv2.warpAffine(image, frame[:2], shape[::-1], flags=_PULL, borderMode=border)
    return cv2.warpPerspective(image, frame, shape[::-1], flags=_PULL, borderMode=border)


def _within_reach(image: Array, points: Array) -> tuple[Array, Array]:
    """The part of a long image round some points, (n, 2), reduced if need be; and the matrix back to its pixels."""
    last = np.array(image.shape[1::-1]) - 1
    (left, top), (right, bottom) = np.clip([points.min(0) - 2, points.max(0) + 2], 0, last).astype(int)
    part, to_part = shrink(np.ascontiguousarray(image[top : bottom + 1, left : right + 1]), _REMAP_LIMIT)
    return part, zoom(1, (left, top)) @ to_part


def warp_each(images: Array | list[Array], frames: Array, size: int) -> Array:
    """`warp` for float32 images and their frames, (n, size, size)."""
    result = np.empty((len(frames), size, size), np.float32)
    steps = np.hypot(frames[:, 0, :2], frames[:, 1, :2]).max(1)
    direct = (steps <= _LONGEST_STEP) & (frames[:, 2] == (0, 0, 1)).all(1)
    direct &= (
        max(images.shape[1:] if isinstance(images, np.ndarray) else (max(each.shape) for each in images))
        <= _REMAP_LIMIT
    )
    shape, warp_affine = (size, size), cv2.warpAffine
    for image, rows, out, is_direct in zip(images, frames[:, :2], result, direct.tolist(), strict=True):
        if is_direct:
            warp_affine(image, rows, shape, out, _PULL)
    for index in np.flatnonzero(~direct):
        result[index] = warp(images[index], frames[index], shape)
    return result


def pull(image: Array, to_image: Callable[[Array], Array], shape: tuple[int, int]) -> Array:
    """`warp` for any smooth map from output points, (n, 2), to the image's."""
    nodes = (min(shape[0], 97), min(shape[1], 97))
    spacing = np.maximum(np.array(shape[::-1]) - 1, 1) / np.maximum(np.array(nodes[::-1]) - 1, 1)
    places = to_image(pixel_grid(*nodes).T * spacing).reshape(*nodes, 2)
    steps = [
        np.median(np.linalg.norm(np.diff(places, axis=a), axis=-1)) / spacing[1 - a] for a in (0, 1) if nodes[a] > 1
    ]
    factor = max(1, min(ceil(max(steps, default=1) / _LONGEST_STEP), 4096 // max(shape)))
    fine = (shape[0] * factor, shape[1] * factor)
    between = (move(resized(shape, fine), pixel_grid(*fine)) / spacing[:, None])[::-1]
    x, y = (
        map_coordinates(plane, between, order=1, mode="nearest").reshape(fine) for plane in places.transpose(2, 0, 1)
    )
    return cv2.resize(sample(image, x, y), shape[::-1], interpolation=cv2.INTER_AREA)


def shrink(image: Array, longest: int) -> tuple[Array, Array]:
    """The image with no side above ``longest``, and the matrix from its pixels to the original's."""
    factor = max(image.shape[:2]) / longest
    if factor <= 1:
        return image, np.eye(3)
    height, width = (max(1, round(side / factor)) for side in image.shape[:2])
    return cv2.resize(image, (width, height), interpolation=cv2.INTER_AREA), resized(image.shape, (height, width))


def sample(image: Array, x: Array, y: Array) -> Array:
    """Bilinear values at points given as (m, n) arrays. Outside the image they are zero."""
    x, y = x.astype(np.float32, copy=False), y.astype(np.float32, copy=False)
    if max(x.shape) > _REMAP_LIMIT:
        axis = int(np.argmax(x.shape))
        blocks = zip(*(np.array_split(part, x.shape[axis] // _PIECE + 1, axis) for part in (x, y)), strict=True)
        return np.concatenate([sample(image, *block) for block in blocks], axis)
    if max(image.shape[:2]) > _REMAP_LIMIT:
        image, to_image = _within_reach(image, np.c_[x.ravel(), y.ravel()])
        x, y = move(np.linalg.inv(to_image), np.stack([x, y], 1)).swapaxes(0, 1)
    return cv2.remap(image, x, y, cv2.INTER_LINEAR)


def blur(image: Array, sigma: float, *, repeat_border: bool = False) -> Array:
    """A Gaussian blur that takes the surroundings to be zero, or else to be like the border."""
    border = cv2.BORDER_REPLICATE if repeat_border else cv2.BORDER_CONSTANT
    width = 2 * ceil(2.5 * sigma) + 1
    return cv2.GaussianBlur(image, (width, width), sigma, borderType=border)


def filled_from_nearest(image: Array, holes: Array) -> Array:
    """A copy, in which each pixel of the mask ``holes`` has the value of the nearest other one."""
    labels = cv2.distanceTransformWithLabels(holes.view(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL)[1]
    filled = image.copy()
    filled[holes] = image[~holes][labels[holes] - 1]
    return filled


def evenly_sampled(mask: Array, count: int) -> Array:
    """The flat indices of about ``count`` pixels of a mask. Their rows are staggered, so no line slips between them."""
    step = np.count_nonzero(mask) // count + 1
    while gcd(step, mask.shape[1]) > 1:
        step += 1
    start = int(mask.argmax())
    return start + step * np.flatnonzero(mask.ravel()[start::step])


def derivatives(image: Array) -> tuple[Array, Array]:
    """Central differences along x and y."""
    return (
        cv2.Sobel(image, cv2.CV_32F, 1, 0, ksize=1, scale=0.5),
        cv2.Sobel(image, cv2.CV_32F, 0, 1, ksize=1, scale=0.5),
    )


def ring_radii(rings: int, extent: float) -> Array:
    return (np.arange(rings) + 0.5) * extent / rings


@cache
def polar_grid(rings: int, angles: int, extent: float) -> Array:
    """Points on evenly spaced rings, ring by ring, with shape (2, rings * angles)."""
    points = np.outer(ring_radii(rings, extent), np.exp(2j * np.pi * np.arange(angles) / angles)).ravel()
    return np.array([points.real, points.imag], np.float32)
