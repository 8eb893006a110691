"""Placing a page or a board by its fine detail: its corners are tracked into the image, and RANSAC fits the pose.

Whatever has been written on a form moves none of the other corners, so it neither pulls the pose nor counts against it.
"""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.base.samples import luminance
from invrec.foreground.detail import Detail
from invrec.geometry.groups import MatrixGroup, Projective, Similarity
from invrec.geometry.matrices import Array, local_linear, project, scale_of
from invrec.geometry.sampling import blur, shrink, warp
from invrec.search.scene.candidates import Candidate, Candidates
from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    levels: tuple[int, ...] = (3, 0)  # Of Lucas and Kanade's pyramid in each round. Three reach about 40 pixels.
    window: int = 15  # Pixels a side round each corner.
    smoothing: float = 0.8  # Pixels of blur, so that resampling and noise matter little.
    light: int = 31  # Pixels a side, over which the brightness and the contrast are evened out.
    least_contrast: float = 0.3  # Share of the whole picture's contrast, below which a place is not amplified.
    same_corner: float = 0.5  # The mean difference of two evened windows, in their standard deviations.
    near_copy: float = (
        0.7  # With this correlation after a complete sweep, ECC places it as well in a tenth of the time.
    )
    fewest_inliers: int = 20  # With fewer, the edges place the object better.
    placed: float = 3.0  # Pixels by which a corner may miss the pose. Paper and a scanner's feed are no more exact.


SETTINGS = Settings()

_GREY_UNIT = 40  # Grey levels for one standard deviation, since OpenCV tracks only in eight bits.


class Registration(NamedTuple):
    """New values for those fields of a `Candidate`."""

    pose: Array
    hull: Array
    corners_placed: float


def registration_of(scene: Scene, candidate: Candidate) -> Registration | None:
    """There is none unless the candidate is a page, and the image shows more of it than the search has read."""
    gallery, template = scene.gallery, candidate.template
    if not gallery.is_page[template] or candidate.radius < gallery.stored_radii[template] or candidate.bend:
        return None
    if scene.is_swept and candidate.correlation > SETTINGS.near_copy:
        return None
    detail = gallery.detail(template)
    to_unit = np.linalg.solve(gallery.units[template], detail.to_image)
    pose, n_placed = _tracked(detail, scene.image, candidate.pose @ to_unit, gallery.allowed.rigid_group)
    pose = pose @ np.linalg.inv(to_unit)
    fits = scene.within_limits(Candidates.of([template], pose / pose[2, 2]))
    if n_placed < SETTINGS.fewest_inliers or not len(fits):
        return Registration(candidate.pose, candidate.hull, 0.0)
    return Registration(fits.pose[0], project(fits.pose[0], gallery.hulls[template]), n_placed / len(detail.corners))


def _tracked(detail: Detail, image: Array, pose: Array, group: MatrixGroup) -> tuple[Array, int]:
    """``pose`` goes from the detail's pixels to the image's. The two are compared at the coarser one's resolution."""
    scale = float(scale_of(local_linear(pose, detail.corners.mean(0))))
    picture, to_detail = shrink(luminance(detail.picture), round(scale * max(detail.picture.shape)))
    corners = project(np.linalg.inv(to_detail), detail.corners).astype(np.float32)
    known, frame, n_placed, slack = _evened(picture), pose @ to_detail, 0, SETTINGS.placed * max(scale, 1)
    for levels in SETTINGS.levels:
        seen = _evened(luminance(warp(image, frame / frame[2, 2], picture.shape, repeat_border=True)))
        if np.vdot(seen - np.float32(128), known - np.float32(128)) < 0:  # Light and dark may be exchanged.
            seen = 255 - seen
        places, is_tracked, errors = cv2.calcOpticalFlowPyrLK(
            known, seen, corners, corners.copy(), winSize=(SETTINGS.window,) * 2, maxLevel=levels
        )
        is_same = (is_tracked[:, 0] > 0) & (errors[:, 0] < SETTINGS.same_corner * _GREY_UNIT)
        if is_same.sum() < SETTINGS.fewest_inliers:
            return pose, 0
        targets = project(frame, places[is_same])
        if (fitted := _fitted(corners[is_same], targets, frame, group, slack)) is None:
            return pose, 0
        frame, misses = fitted, np.linalg.norm(project(fitted, corners[is_same]) - targets, axis=1)
        n_placed = int(np.count_nonzero(misses < slack))
    return frame @ np.linalg.inv(to_detail), n_placed


def _fitted(points: Array, targets: Array, frame: Array, group: MatrixGroup, inlier: float) -> Array | None:
    """The frame, moved within the group to take most of the points to their targets."""
    pair = project(frame, points).astype(np.float32), targets.astype(np.float32)
    if isinstance(group, Projective):
        motion = cv2.findHomography(*pair, cv2.RANSAC, inlier)[0]
    else:
        estimate = cv2.estimateAffinePartial2D if isinstance(group, Similarity) else cv2.estimateAffine2D
        rows = estimate(*pair, ransacReprojThreshold=inlier)[0]
        motion = None if rows is None else np.vstack([rows, (0, 0, 1)])
    return None if motion is None else motion @ frame


def _evened(grey: Array) -> Array:
    """Give the image the same mean and contrast everywhere, so that a corner looks alike under any light."""
    smooth, window = blur(grey.astype(np.float32), SETTINGS.smoothing, repeat_border=True), (SETTINGS.light,) * 2
    centred = smooth - cv2.blur(smooth, window)
    variance = cv2.blur(centred * centred, window)
    spread = cv2.sqrt(variance.clip(0) + np.float32(SETTINGS.least_contrast**2 * variance.mean() + 1e-12))
    return cv2.addWeighted(centred / spread, _GREY_UNIT, spread, 0, 128, dtype=cv2.CV_8U)
