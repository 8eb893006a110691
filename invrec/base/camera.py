"""A camera's lens and working plane, from images of a chessboard. The calibration is OpenCV's."""

import json
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import ArrayLike

from invrec.base.estimators import each_sample
from invrec.base.samples import FILE_TYPES, luminance, read_image, read_samples
from invrec.errors import BadInput, check_number, some_of, unreadable
from invrec.geometry.matrices import Array, project, zoom
from invrec.io.atomic import replacing

LEAST_BOARDS = 3
"""With fewer views of the chessboard, the focal length cannot be told from the distance."""

_MOST_GROWTH = 0.5  # Share of each side by which the undistorted image may reach past the one that was taken.
_EXACTLY = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-4)  # OpenCV's five steps leave pixels at the rim.
_SHAPES = {"matrix": (3, 3), "distortion": (5,), "plane": (3, 3), "size": (2,), "error": ()}


@dataclass(frozen=True, eq=False)
class Camera:
    """A lens and a plane. With one, `Recognizer.find` sees through distortion, and gives places on the plane.

    Make one with `from_chessboards`, or with ``invrec camera`` and `load`.

    Attributes
    ----------
    matrix, distortion : arrays of shape (3, 3) and (5,)
        OpenCV's camera matrix, and its k1, k2, p1, p2 and k3.
    plane : array of shape (3, 3)
        The homography from undistorted pixels, under ``matrix``, to the working plane.
    size : (width, height)
    error : float
        The root mean square of the reprojection errors, in pixels.
    skipped : tuple of str
        The images in which no chessboard was found.

    Examples
    --------
    >>> from invrec import Camera
    >>> lens = np.array([[600.0, 0, 320], [0, 600, 240], [0, 0, 1]])
    >>> camera = Camera(lens, np.zeros(5), np.diag([0.5, 0.5, 1]), (640, 480))
    >>> camera.to_plane([[100, 60]]).round(1)
    array([[50., 30.]])
    """

    matrix: Array
    distortion: Array
    plane: Array
    size: tuple[int, int]
    error: float = 0.0
    skipped: tuple[str, ...] = field(default=(), repr=False)

    @classmethod
    def from_chessboards(cls, images: Any, corners: tuple[int, int], square: float) -> "Camera":
        """Calibrate from three or more images of one chessboard, which should be tilted in various ways.

        Parameters
        ----------
        images : arrays, paths or PIL images, all of one size
            In the first, the board lies in the working plane. Its inner corner nearest to the image's top left is the
            origin. The x axis runs along the board to the right, and the y axis down.
        corners : (int, int)
            The inner corners along each side of the board, which are one fewer than its squares.
        square : float
            The side of a square, in the unit that places on the plane shall have.
        """
        for count in corners:
            check_number("each count of corners", count, 3, whole=True)
        check_number("square", square, 1e-12)
        samples = read_samples(images)
        names = [str(item) if isinstance(item, FILE_TYPES) else f"image {n}" for n, item in enumerate(samples.items)]
        sizes, grids = zip(*each_sample(lambda item: _board_in(item, corners), samples), strict=True)
        for name, size in zip(names, sizes, strict=True):
            _check_size(size, sizes[0], "the first image has", name)
        skipped = tuple(name for name, grid in zip(names, grids, strict=True) if grid is None)
        boards, what = (
            [grid for grid in grids if grid is not None],
            "chessboard of {} x {} inner corners".format(*corners),
        )
        if len(boards) < LEAST_BOARDS:
            cause = (
                f"A calibration needs a {what} in {LEAST_BOARDS} images, but {len(boards)} of {len(names)} show one."
            )
            raise ValueError(cause + f" There is none in {some_of(skipped)}." * bool(skipped))
        if grids[0] is None:
            raise BadInput(f"the first image gives the working plane, but shows no {what}", names[0])
        points = [np.float32(np.indices((1, *grid.shape[:2])).reshape(3, -1)[::-1].T * square) for grid in boards]
        # A few boards leave k3 so uncertain that it would spoil the image's corners.
        error, matrix, distortion, rotations, shifts = cv2.calibrateCamera(
            points, [grid.reshape(-1, 1, 2) for grid in boards], sizes[0], None, None, flags=cv2.CALIB_FIX_K3
        )
        plane = np.linalg.inv(matrix @ np.c_[cv2.Rodrigues(rotations[0])[0][:, :2], shifts[0].ravel()])
        return cls(matrix, distortion.ravel(), plane / plane[2, 2], sizes[0], float(error), skipped)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON."""
        with replacing(path) as file:
            file.write(json.dumps({name: np.asarray(getattr(self, name)).tolist() for name in _SHAPES}).encode())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Camera":
        """Open a file from `save`, or from ``invrec camera``."""
        try:
            record = json.loads(Path(path).read_bytes())
            values = {name: np.array(record[name], float).reshape(shape) for name, shape in _SHAPES.items()}
            if not all(np.isfinite(each).all() for each in values.values()) or min(values["size"]) < 1:
                raise ValueError("a number is out of range")
            np.linalg.inv(values["matrix"])
        except OSError as error:
            raise unreadable(error, os.fspath(path)) from error
        except (ValueError, KeyError, TypeError) as error:
            cause = f"not a file from 'invrec camera' ({type(error).__name__}: {error})"
            raise BadInput(cause, os.fspath(path)) from error
        width, height = map(int, values["size"])
        return cls(values["matrix"], values["distortion"], values["plane"], (width, height), float(values["error"]))

    def to_plane(self, points: ArrayLike) -> Array:
        """Carry (x, y) points of an image as it was taken, (..., 2), onto the working plane."""
        points = np.asarray(points, float)
        return project(self.plane, self._ideal(points.reshape(-1, 2))).reshape(points.shape)

    def _ideal(self, points: Array) -> Array:
        """Where a lens without distortion would show the points, (n, 2)."""
        undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)  # OpenCV 5 has merged the two.
        return undistort(points[:, None], self.matrix, self.distortion, R=None, P=self.matrix, criteria=_EXACTLY)[:, 0]

    @cached_property
    def _bounds(self) -> Array:
        """The undistorted image's first and last pixels, in the coordinates of `_ideal`. It loses no corner."""
        last = np.subtract(self.size, 1)
        outline = self._ideal(np.array([(x, y) for x in (0, 0.5, 1) for y in (0, 0.5, 1)]) * last)
        return np.rint([outline.min(0), outline.max(0)]).clip(-_MOST_GROWTH * last, (1 + _MOST_GROWTH) * last)

    @cached_property
    def _maps(self) -> tuple[Array, Array]:
        size, matrix = np.ptp(self._bounds, axis=0).astype(int) + 1, zoom(1, -self._bounds[0]) @ self.matrix
        return cv2.initUndistortRectifyMap(self.matrix, self.distortion, None, matrix, size.tolist(), cv2.CV_32FC1)

    def _check_image(self, image: Array) -> None:
        _check_size(image.shape[1::-1], self.size, "the camera was calibrated for")

    def _undistort(self, image: Array) -> Array:
        """An image from `read_image` as a lens without distortion would show it."""
        self._check_image(image)
        return cv2.remap(image, *self._maps, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)

    def _to_undistorted(self, points: Array) -> Array:
        """From the pixels of an image as it was taken, (n, 2), to those of `_undistort`."""
        return self._ideal(points) - self._bounds[0]

    def _from_undistorted(self, points: Array) -> Array:
        rays = np.c_[project(np.linalg.inv(self.matrix), points + self._bounds[0]), np.ones(len(points))]
        return cv2.projectPoints(rays, np.zeros(3), np.zeros(3), self.matrix, self.distortion)[0][:, 0]


def _check_size(size: tuple[int, ...], wanted: tuple[int, ...], whose: str, name: str = "") -> None:
    if tuple(size) != tuple(wanted):
        raise BadInput("it has {} x {} pixels, but {} {} x {}".format(*size, whose, *wanted), name)


def _board_in(item: Any, corners: tuple[int, int]) -> tuple[tuple[int, ...], Array | None]:
    """An image's size, and any chessboard's corners as a grid whose rows run right and whose columns run down."""
    grey = cv2.normalize(luminance(read_image(item)), None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    is_found, points = cv2.findChessboardCornersSB(grey, corners, flags=cv2.CALIB_CB_EXHAUSTIVE | cv2.CALIB_CB_ACCURACY)
    if not is_found:
        return grey.shape[::-1], None
    grid = points.reshape(corners[1], corners[0], 2)
    along = grid[0, -1] - grid[0, 0]
    grid = grid if abs(along[0]) >= abs(along[1]) else grid.swapaxes(0, 1)
    grid = grid[:: 1 if grid[-1, 0, 1] > grid[0, 0, 1] else -1, :: 1 if grid[0, -1, 0] > grid[0, 0, 0] else -1]
    return grey.shape[::-1], np.ascontiguousarray(grid)
