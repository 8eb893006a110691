"""Comparing line drawings, in which two hands agree on the strokes but not on where exactly they run.

A drawing is an array (points, 7): x, y, the unit tangent, how sure that tangent is, and the offset to the
surrounding ink, which marks ends and corners. Drawings come in batches, one pair a row.
"""

import cv2
import numpy as np

from invrec.geometry.matrices import Array
from invrec.geometry.sampling import blur, derivatives

POINTS = 64  # along a drawing; enough for a character of several strokes
_REACHES = (0.5, 0.4, 0.3, 0.25, 0.2, 0.2, 0.15)  # how far a point looks for partners, round by round
_SMOOTHNESS = 0.8  # width of the deformation's kernel, in standard deviations: a stroke moves as a whole
_DIRECTION_WEIGHT = np.float32(0.39)  # of a stroke's direction beside its place; set on Omniglot
_END_WEIGHT = np.float32(0.6)  # likewise, of being near a stroke's end
_OUTLIER = np.float32(0.05)  # likeness below which a point has no partner, as on a stray stroke


def is_line_drawing(cover: Array) -> bool:
    """Whether the ink is all in strokes that are thin beside the drawing's size."""
    depth = cv2.distanceTransform((cover > cover.max() // 2).view(np.uint8), cv2.DIST_L2, 3)
    return bool(depth.max() < 0.085 * max(cover.shape) + 1)


def stroke_points(cover: Array) -> tuple[Array, Array]:
    """`POINTS` pixels spread evenly along the middles of the strokes, and at each the doubled direction, complex."""
    ink = cover.astype(np.float32)
    depth = cv2.distanceTransform((cover > cover.max() // 2).view(np.uint8), cv2.DIST_L2, 5)
    half_width = max(1.0, 2 * float(depth[depth > 0].mean()) - 1)
    x, y = derivatives(blur(ink, 0.6 * half_width))
    along, across, total = (blur(plane, 0.8 * half_width) for plane in (y * y - x * x, -2 * x * y, x * x + y * y))
    ridge = blur(depth, 0.7)
    rows, columns = np.nonzero((depth > 0) & (ridge >= cv2.dilate(ridge, None) - 0.3))
    places = columns + 1j * rows
    chosen, distance = [0], np.full(len(places), np.inf)
    for _ in range(POINTS - 1):  # always the furthest from those already taken
        distance = np.minimum(distance, np.abs(places - places[chosen[-1]]))
        chosen.append(int(distance.argmax()))
    at = rows[chosen], columns[chosen]
    return np.c_[at[1], at[0]].astype(float), (along[at] + 1j * across[at]) / (total[at] + 1e-9)


def half_white_frame(points: Array) -> Array:
    """Whitening only half way: proportions differ between hands, yet they tell characters apart."""
    centre = points.mean(0)
    spreads, axes = np.linalg.eigh(np.cov(points.T, bias=True) + np.eye(2) / 12)
    root = (spreads + 0.01 * spreads.sum()) ** 0.25
    linear = axes * root @ axes.T * np.sqrt((spreads / root**2).mean())
    return np.vstack([np.c_[linear, centre], [0, 0, 1]])


def drawing(points: Array, directions: Array, frame: Array) -> Array:
    """The result of `stroke_points`, in a frame."""
    inverse = np.linalg.inv(frame[:2, :2]).T
    places, half = (points - frame[:2, 2]) @ inverse, np.exp(0.5j * np.angle(directions))
    tangents = np.c_[half.real, half.imag] @ inverse
    near = np.exp(-_squared_distances(places[None], places[None])[0] / (2 * 0.3**2))
    ends = (near @ places / near.sum(1, keepdims=True) - places) / 0.3
    return np.c_[places, tangents / np.hypot(*tangents.T)[:, None], np.abs(directions), ends].astype(np.float32)


def _squared_distances(first: Array, second: Array) -> Array:
    products = first @ second.swapaxes(1, 2)
    return np.maximum((first * first).sum(-1)[..., None] + (second * second).sum(-1)[:, None] - 2 * products, 0)


def _described(drawings: Array, places: Array, tangents: Array) -> Array:
    """Place, direction without its sign, and ends, scaled so that distances between rows are meaningful."""
    x, y = tangents[..., 0], tangents[..., 1]
    gain = _DIRECTION_WEIGHT * drawings[..., 4] / (x * x + y * y + np.float32(1e-9))
    doubled = np.stack([gain * (x * x - y * y), gain * 2 * x * y], -1)
    return np.concatenate([places, doubled, _END_WEIGHT * drawings[..., 5:]], -1)


def deform(moving: Array, fixed: Array, stiffness: float) -> tuple[Array, Array]:
    """Bend each moving drawing smoothly onto its fixed one. Returns what differs still, and the moved points."""
    places, tangents, target = moving[..., :2], moving[..., 2:4], _described(fixed, fixed[..., :2], fixed[..., 2:4])
    width = np.float32(_SMOOTHNESS**2)
    bumps = np.exp(-np.minimum(_squared_distances(places, places) / (2 * width), 30))
    along = tangents @ places.swapaxes(1, 2)
    kernel = bumps + np.float32(0.3) * places @ places.swapaxes(1, 2) + 1
    kernel_slope = bumps * (along - (tangents * places).sum(-1)[..., None]) / width + np.float32(0.3) * along
    ridge, now = np.float32(stiffness) * np.eye(POINTS, dtype=np.float32), _described(moving, places, tangents)
    for reach in _REACHES:
        likeness = np.exp(-np.minimum(_squared_distances(now, target) / np.float32(2 * reach**2), 30))
        shares = likeness * (
            0.5 / (likeness.sum(1, keepdims=True) + _OUTLIER) + 0.5 / (likeness.sum(2, keepdims=True) + _OUTLIER)
        )
        weights = shares.sum(2, keepdims=True)
        pulls = np.linalg.solve(weights * kernel + ridge, shares @ target[..., :2] - weights * places)
        now = _described(moving, places + kernel @ pulls, tangents + kernel_slope @ pulls)
    return difference(now[..., :4], target[..., :4]), now[..., :2]


def difference(first: Array, second: Array) -> Array:
    """The mean squared distance to the nearest point of the other drawing, both ways, each capped softly at 1."""
    distances = _squared_distances(first, second)
    return 1 - (np.exp(-distances.min(1)).mean(1) + np.exp(-distances.min(2)).mean(1)) / 2


def rigid_difference(first: Array, second: Array) -> Array:
    return difference(*(_described(each, each[..., :2], each[..., 2:4]) for each in (first, second)))
