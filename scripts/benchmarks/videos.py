"""Tracking, beside optical flow."""

import csv

import cv2
import numpy as np

from invrec import Recognizer, load_image
from invrec.io.videos import Video

from benchmarks.common import grey, percent, table, timed
from benchmarks.photographs import sift_passes

_HELD = 5  # pixels
_CORNERS, _FEWEST = 200, 12  # that the flow follows, and that must agree


def _homography(first, second, points):
    """By Lucas-Kanade on the points, checked backwards, and RANSAC. Without enough of them, nothing moves."""
    if len(points) >= _FEWEST:
        moved, is_found, _ = cv2.calcOpticalFlowPyrLK(first, second, points, None)
        back = cv2.calcOpticalFlowPyrLK(second, first, moved, None)[0]
        good = (is_found[:, 0] > 0) & (np.abs(back - points).max((1, 2)) < 1)
        if good.sum() >= _FEWEST:
            step, inliers = cv2.findHomography(points[good], moved[good], cv2.RANSAC, 2)
            if step is not None and inliers.sum() >= _FEWEST:
                return step
    return np.eye(3)


def _optical_flow(frames, example, pose):
    """From the last frame, and then from the example to the straightened frame, against drift.

    It is given the first pose.
    """
    before, example = grey(frames[0]), grey(example)
    corners = cv2.goodFeaturesToTrack(example, _CORNERS, 0.01, 7)
    yield pose
    for after in map(grey, frames[1:]):
        points = cv2.perspectiveTransform(corners, pose)
        in_view = ((points[:, 0] >= 0) & (points[:, 0] < after.shape[::-1])).all(1)
        pose = _homography(before, after, points[in_view]) @ pose
        straight = cv2.warpPerspective(after, pose, example.shape[::-1], flags=cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR)
        pose, before = pose @ _homography(example, straight, corners[in_view]), after
        yield pose


def _error(example, pose, true, frame):
    """The mean over the part of the example that is in the frame."""
    grid = (np.indices((9, 9)).T.reshape(1, -1, 2) / 8 * example.shape[1::-1]).astype(float)
    seen = cv2.perspectiveTransform(grid, true)[0]
    within = ((seen >= 0) & (seen < frame.shape[1::-1])).all(1)
    return np.inf if pose is None else np.hypot(*(cv2.perspectiveTransform(grid, pose)[0] - seen)[within].T).mean()


def _rows(folder):
    frames = [frame.image for frame in Video(str(folder / "film.mp4"))]
    rows = list(csv.reader((folder / "poses.csv").read_text().splitlines()))[1:]
    truth = {int(number): np.array(pose, float).reshape(3, 3) for _, number, *pose in rows}
    example, unit = load_image(folder / "examples" / rows[0][0]), sift_passes(frames[::10]) / len(frames[::10])
    model = Recognizer("projective", whole_examples=True).fit([example], [0])
    list(model.track(frames[:3]))
    trackers = {
        "`track`": (match.pose for match in model.track(frames)),
        "`track_all`": (matches[0].pose if matches else None for matches in model.track_all(frames)),
        "Optical flow": _optical_flow(frames, example, truth[0]),
    }
    for name, tracker in trackers.items():
        poses, times = zip(*(timed(next, tracker) for _ in frames), strict=True)
        errors = np.array([_error(example, poses[number], true, frames[0]) for number, true in truth.items()])
        costs = (f"{each(times) / unit:.2f}" for each in (np.median, np.mean))
        yield f"{folder.name}, {name}", percent(errors < _HELD), f"{np.median(errors):.2f}", *costs


def tracking(options):
    rows = (row for folder in sorted((options.data / "films").iterdir()) for row in _rows(folder))
    table(("Video and tracker", "Held, %", "Median error, px", "Time of the median frame", "Mean time"), rows)
