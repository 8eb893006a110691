"""Poses from keypoints, for textured objects: RootSIFT, with the matches gathered by the pose that they agree on."""

from typing import ClassVar, NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from invrec.geometry.compiled import kernel
from invrec.geometry.groups import Projective
from invrec.geometry.matrices import FLIP, Array, affine, project, rotation_matrix, scale_of, zoom
from invrec.geometry.sampling import warp
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.propose.base import Area, Proposer
from invrec.search.scene.template import Template
from invrec.search.tables import Columns, Table
from invrec.search.views_allowed import ViewsAllowed


class Settings(NamedTuple):
    # SIFT's contrast threshold is a third of OpenCV's default, which loses dim and smooth images.
    contrast: float = 0.012
    fewest_pixels: int = 50_000  # A small image is read with this many pixels, if it has them.
    most_pixels: int = 1_000_000  # SIFT needs some 250 bytes a pixel
    pixel_share: float = 0.25  # SIFT doubles an image's sides, and so reads this share at the image's own sharpness
    # One keypoint is kept for every so many pixels, since the weaker ones are mostly noise.
    pixels_a_keypoint: int = 60
    # An example is described at a radius of at most this many pixels, since a scene seldom shows finer detail.
    largest_radius: float = 120.0
    smallest_radius: float = 48.0  # It is enlarged to at least this radius, so that a tiny one has keypoints at all.
    keypoints: int = 500  # An example's frontal view keeps this many keypoints.
    tilted_keypoints: int = 120  # Each of its tilted views keeps this many.
    # The tilted views are foreshortened by this factor. A descriptor by itself tolerates about 0.75.
    tilt: float = 0.55
    dimensions: int = 20  # The k-d tree has this many dimensions. What it finds is then ranked on all 128.
    tree_slack: float = 4.0  # The tree may return entries that are further than the nearest by this factor.
    pca_samples: int = 5000  # This many descriptors fix the tree's axes well enough.
    candidates: int = 8  # Each keypoint looks up this many entries. The ratio test compares with the last.
    neighbours: int = 3  # This many of them may match, since look-alikes share their marks.
    furthest: float = 0.32  # Two descriptors of unit length match only within this squared distance.
    ratio: float = 0.85  # The ratio test allows this ratio of squared distances.
    least_matches: int = 3  # This many matches fix an affine pose.
    some_matches: int = 7  # A pose with this many matches is worth a homography.
    most_homographies: int = 8  # One image gets at most this many homographies, which bounds their cost.
    ransac_trials: int = 100  # So few trials are enough, since the matches agree roughly already.
    near_affine: float = 0.35  # Perspective moves a match by up to this share of the radius.
    agreeing: float = 0.02  # A match may miss a homography by this share of the radius.
    # In each round, a match may miss by this share of its distance from the others.
    looseness: tuple[float, ...] = (0.25, 0.12, 0.06)
    least_miss: float = 0.025  # It may always miss by this share of the radius.
    pixels_missed: float = 2.0  # It may also miss by this many pixels, which matters for small objects.
    # A match's own rotation and size may differ from the pose's by this relative squared difference.
    unlike: float = 0.5
    solid: float = 0.9  # A keypoint is on the object from this opacity.
    seeds: int = 400  # At most this many matches of an example start a pose.


SETTINGS = Settings()

_STORED_UNIT = 512  # Model files hold descriptors as bytes, and no entry of one is above a half.

_TILT_AXES = np.radians([0, 45, 90, 135])


class Keypoints(NamedTuple):
    frames: Array
    """Each frame goes from the keypoint's own coordinates, in which it has radius 1."""
    descriptors: Array


def keypoints_of(brightness: Array, most: int, mask: Array | None = None) -> Keypoints:
    grey = cv2.normalize(brightness, None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    found, descriptors = cv2.SIFT_create(
        most, contrastThreshold=SETTINGS.contrast, enable_precise_upscale=True
    ).detectAndCompute(grey, mask)
    if not found:
        return Keypoints(np.empty((0, 3, 3)), np.empty((0, 128), np.float32))
    x, y, size, angle = np.array([(*point.pt, point.size, point.angle) for point in found]).T
    rooted = np.sqrt(descriptors / (descriptors.sum(1, keepdims=True) + np.float32(1e-6)))
    return Keypoints(zoom(size, np.c_[x, y]) @ rotation_matrix(np.radians(angle)), rooted)


def keypoints_in(area: Area, pixel_share: float, *, is_mirrored: bool = False) -> Keypoints:
    """Find the image's keypoints. ``is_mirrored`` asks for those of its mirror image, with mirrored frames."""
    pixels = pixel_share * area.pyramid.width * area.pyramid.height
    brightness, to_image = area.brightness(int(np.clip(pixels, SETTINGS.fewest_pixels, SETTINGS.most_pixels)))
    if is_mirrored:
        brightness, to_image = cv2.flip(brightness, 1), to_image @ zoom(1, (brightness.shape[1] - 1, 0)) @ FLIP
    seen = keypoints_of(brightness, brightness.size // SETTINGS.pixels_a_keypoint + 500)
    return seen._replace(frames=to_image @ seen.frames)


class _Index:
    def __init__(self, table: Table) -> None:
        self.frames, self.descriptors = table["frames"], table["descriptors"]
        some = self.descriptors[:: len(self.descriptors) // SETTINGS.pca_samples + 1] / np.float32(_STORED_UNIT)
        self.axes = np.linalg.eigh(np.cov(some.T, bias=True))[1][:, -SETTINGS.dimensions :].astype(np.float32)
        self.tree = KDTree(self.descriptors @ (self.axes / _STORED_UNIT), 32, balanced_tree=False, compact_nodes=False)

    def matches(self, descriptors: Array) -> tuple[Array, Array]:
        """Pairs of a descriptor's number and an entry's, the most distinctive first."""
        ranks = list(range(1, min(SETTINGS.candidates, self.tree.n) + 1))
        entries = self.tree.query(descriptors @ self.axes, ranks, eps=SETTINGS.tree_slack)[1]
        distances = ((self.descriptors[entries] / np.float32(_STORED_UNIT) - descriptors[:, None]) ** 2).sum(2)
        order = np.argsort(distances, 1)
        return distinctive(np.take_along_axis(entries, order, 1), np.take_along_axis(distances, order, 1))


def distinctive(entries: Array, distances: Array) -> tuple[Array, Array]:
    """Apply the ratio test. Return pairs of a keypoint's number and an entry's, the most distinctive first."""
    with np.errstate(invalid="ignore"):
        ratios = distances[:, : SETTINGS.neighbours] / (distances[:, -1:] + 1e-6)
    rows, columns = np.nonzero((ratios < SETTINGS.ratio) & (distances[:, : SETTINGS.neighbours] < SETTINGS.furthest))
    best_first = np.argsort(ratios[rows, columns], kind="stable")
    return rows[best_first], entries[rows, columns][best_first]


class KeypointProposer(Proposer):
    name = "keypoints"
    columns: ClassVar[Columns] = {"frames": ("f4", 3, 3), "descriptors": ("u1", 128)}

    def __init__(self, table: Table, allowed: ViewsAllowed) -> None:
        super().__init__(table, allowed)
        self._index = _Index(table)

    @staticmethod
    def describe(template: Template, allowed: ViewsAllowed) -> Table | None:
        if template.is_outline_only:
            return None
        known = []
        channels, to_unit = template.rendered(
            float(np.clip(template.radius, SETTINGS.smallest_radius, SETTINGS.largest_radius))
        )
        planes = np.ascontiguousarray(channels[..., [0, 3]])
        # An enlarged rendering overshoots at its outline, so its own maximum would leave out the whole inside.
        solid = SETTINGS.solid * template.channels[..., 3].max()
        tilts = [
            rotation_matrix(axis) @ affine(np.diag([SETTINGS.tilt, 1])) @ rotation_matrix(-axis) for axis in _TILT_AXES
        ] * allowed.whiten
        for flip in (np.eye(3), FLIP)[: 1 + allowed.mirror]:
            for number, tilt in enumerate([np.eye(3), *tilts]):
                corners = (tilt @ flip)[:2, :2] @ (np.array([[0, 1, 0, 1], [0, 0, 1, 1]]).T * planes.shape[1::-1]).T
                back = np.linalg.inv(zoom(1, -np.floor(corners.min(1))) @ tilt @ flip)
                shape = tuple(np.ceil(np.ptp(corners, axis=1)).astype(int)[::-1].tolist())
                brightness, opacity = cv2.split(warp(planes, back, shape, repeat_border=True))
                inside = (opacity > solid).view(np.uint8)
                found = keypoints_of(brightness, SETTINGS.tilted_keypoints if number else SETTINGS.keypoints, inside)
                known.append(found._replace(frames=to_unit @ back @ found.frames))
        frames, descriptors = map(np.concatenate, zip(*known, strict=True))
        stored = np.rint(descriptors * _STORED_UNIT).clip(0, 255).astype(np.uint8)
        return {"frames": frames.astype(np.float32), "descriptors": stored} if len(frames) else None

    def propose(self, area: Area) -> Candidates:
        seen = keypoints_in(area, SETTINGS.pixel_share)
        if not len(seen.frames):
            return Candidates.none()
        rows, entries = self._index.matches(seen.descriptors)
        return poses_of_matches(
            seen.frames[rows], self._index.frames[entries], self.table["example"][entries], self.allowed
        )


def poses_of_matches(seen: Array, known: Array, owners: Array, allowed: ViewsAllowed) -> Candidates:
    """Propose poses from the frames of matched keypoints. A pose's quick score counts the matches that agree on it."""
    order = np.argsort(owners, kind="stable")
    known, owners = known[order].astype(float), owners[order].astype(np.int64)
    poses, sizes = seen[order] @ np.linalg.inv(known), scale_of(known)
    seeds, grown, anchors, counts = _gathered(owners, poses, np.c_[known[:, :2, 2], sizes])
    grown = grown if allowed.whiten else _nearest_similarity(grown, anchors)
    proposals = Candidates.of(owners[seeds], grown, anchors, counts.astype(float))
    if not isinstance(allowed.rigid_group, Projective):
        return proposals
    largest = np.argsort(-counts, kind="stable")[
        : min(np.count_nonzero(counts >= SETTINGS.some_matches), SETTINGS.most_homographies)
    ]
    return proposals + _in_perspective(proposals[largest], owners, known[:, :2, 2], (poses @ known)[:, :2, 2])


def _in_perspective(proposals: Candidates, owners: Array, places: Array, targets: Array) -> Candidates:
    """The homographies of the matches near each affine pose. Among dense edges, refining would not reach them."""
    rows, poses = [], []
    for row, (example, pose) in enumerate(zip(proposals.template, proposals.pose, strict=True)):
        radius, own = scale_of(pose), slice(*np.searchsorted(owners, [example, example + 1]))
        near = np.linalg.norm(project(pose, places[own]) - targets[own], axis=1) < SETTINGS.near_affine * radius
        if np.count_nonzero(near) < 2 * SETTINGS.some_matches:
            continue
        pairs = radius * places[own][near], targets[own][near]
        matrix, agrees = cv2.findHomography(
            *pairs,
            cv2.USAC_DEFAULT,
            max(SETTINGS.pixels_missed, SETTINGS.agreeing * radius),
            maxIters=SETTINGS.ransac_trials,
        )
        if matrix is not None and np.count_nonzero(agrees) >= 2 * SETTINGS.some_matches:
            rows.append(row)
            poses.append(matrix @ zoom(radius) / matrix[2, 2])
    return Candidates.of(
        proposals.template[rows], np.reshape(poses, (-1, 3, 3)), quick_scores=proposals.quick_score[rows] + 0.5
    )


def _nearest_similarity(poses: Array, anchors: Array) -> Array:
    left, sizes, right = np.linalg.svd(poses[:, :2, :2])
    linear = left @ right * sizes.mean(1)[:, None, None]
    return affine(linear, poses[:, :2, 2] + ((poses[:, :2, :2] - linear) @ anchors[:, :2, None])[..., 0])


@kernel
def _gathered(owners: Array, poses: Array, places: Array) -> tuple[Array, Array, Array, Array]:
    """Grow each match into the affine pose of all the matches that agree with it. Matches come sorted by owner."""
    count, found = len(owners), 0
    seeds, grown, anchors = np.empty(count, np.int64), np.zeros((count, 3, 3)), np.empty((count, 3))
    targets, used, agrees = np.empty((count, 2)), np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    for i in range(count):
        for axis in range(2):
            targets[i, axis] = poses[i, axis, 0] * places[i, 0] + poses[i, axis, 1] * places[i, 1] + poses[i, axis, 2]
    first = last = tried = 0
    totals = np.empty(count, np.int64)
    for seed in range(count):
        if seed == last:
            first, last, tried = seed, np.searchsorted(owners, owners[seed] + 1), 0
        if used[seed] or tried > SETTINGS.seeds + (last - first) // 8:
            continue
        tried += 1
        a, b, c, d = poses[seed, 0, 0], poses[seed, 0, 1], poses[seed, 1, 0], poses[seed, 1, 1]
        x, y, u, v, spread, total = places[seed, 0], places[seed, 1], targets[seed, 0], targets[seed, 1], 0.0, 0
        for looseness in SETTINGS.looseness:
            size, total = (a * a + b * b + c * c + d * d) / 2, 0
            sx = sy = su = sv = xx = xy = yy = ux = uy = vx = vy = 0.0
            for i in range(first, last):
                dx, dy, du, dv = places[i, 0] - x, places[i, 1] - y, targets[i, 0] - u, targets[i, 1] - v
                miss = (a * dx + b * dy - du) ** 2 + (c * dx + d * dy - dv) ** 2
                agrees[i] = (
                    miss
                    < size * (looseness**2 * (dx * dx + dy * dy) + SETTINGS.least_miss**2) + SETTINGS.pixels_missed**2
                )
                if agrees[i]:
                    own = poses[i]
                    unlike = (own[0, 0] - a) ** 2 + (own[0, 1] - b) ** 2 + (own[1, 0] - c) ** 2 + (own[1, 1] - d) ** 2
                    agrees[i] = unlike < SETTINGS.unlike * size
                if agrees[i]:
                    # Each match also knows its own rotation and size, as far as its own radius reaches.
                    own, own_size = poses[i], places[i, 2] ** 2 / 4
                    total, sx, sy, su, sv = total + 1, sx + dx, sy + dy, su + du, sv + dv
                    xx, xy, yy = xx + dx * dx + own_size, xy + dx * dy, yy + dy * dy + own_size
                    ux, uy = ux + du * dx + own_size * own[0, 0], uy + du * dy + own_size * own[0, 1]
                    vx, vy = vx + dv * dx + own_size * own[1, 0], vy + dv * dy + own_size * own[1, 1]
            if total < 2:
                break
            xx, xy, yy = xx - sx * sx / total, xy - sx * sy / total, yy - sy * sy / total
            ux, uy, vx, vy = ux - su * sx / total, uy - su * sy / total, vx - sv * sx / total, vy - sv * sy / total
            area = xx * yy - xy * xy
            a, b = (ux * yy - uy * xy) / area, (uy * xx - ux * xy) / area
            c, d = (vx * yy - vy * xy) / area, (vy * xx - vx * xy) / area
            x, y, u, v, spread = x + sx / total, y + sy / total, u + su / total, v + sv / total, (xx + yy) / total
        if total >= SETTINGS.least_matches:
            for i in range(first, last):
                used[i] |= agrees[i]
        pose = grown[found]
        pose[0, 0], pose[0, 1], pose[0, 2] = a, b, u - a * x - b * y
        pose[1, 0], pose[1, 1], pose[1, 2], pose[2, 2] = c, d, v - c * x - d * y, 1
        seeds[found], anchors[found, 0], anchors[found, 1] = seed, x, y
        anchors[found, 2] = max(np.sqrt(spread), 2 * places[seed, 2])
        totals[found], found = total, found + 1
    return seeds[:found], grown[:found], anchors[:found], totals[:found]
