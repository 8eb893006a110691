"""An object as curves: traced from a cutout, or given as points."""

from dataclasses import dataclass

import cv2
import numpy as np

from invrec.foreground.cutout import Cutout
from invrec.geometry.matrices import Array, zoom
from invrec.geometry.outlines import Curve, spread, trace
from invrec.geometry.sampling import sample

CURVES_MARK = b"\x02"
_NOMINAL_RADIUS = 64  # Curves have no pixels, so tolerances take them to be this large.
_MOST_CURVES = 40  # Only this many of a cutout's longest curves are kept. The rest are specks and pinholes.


@dataclass(frozen=True)
class Contour:
    curves: list[Curve]
    to_image: Array
    cover: Array | None = None
    """Where this is known, the object lies to one side of each curve. Otherwise their direction means nothing."""

    @classmethod
    def of_cutout(cls, cutout: Cutout) -> "Contour":
        curves = trace(cutout.cover, np.eye(3))[:_MOST_CURVES]
        return cls([c for c in curves if c.length() >= min(12, curves[0].length())], cutout.to_image, cutout.cover)

    @classmethod
    def of_curves(cls, curves: list[Curve]) -> "Contour":
        to_image = cls(curves, np.eye(3)).unit() @ zoom(1 / _NOMINAL_RADIUS)
        return cls([curve.moved(np.linalg.inv(to_image)) for curve in curves], to_image)

    def unit(self) -> Array:
        """Return the matrix to its pixels from coordinates in which it is centred and has radius 1."""
        centre = spread(self.curves, 256, 1)[0].mean(0)
        return zoom(max(np.linalg.norm(curve.points - centre, axis=1).max() for curve in self.curves), centre)

    def filled(self) -> Array:
        """Draw it as an image, with closed curves filled and open ones as thick lines."""
        if self.cover is not None:
            return self.cover
        image = np.zeros((10 * _NOMINAL_RADIUS,) * 2, np.uint8)
        points = [np.rint(4 * curve.points + len(image) / 2).astype(np.int32) for curve in self.curves]
        if all(curve.closed for curve in self.curves):
            cv2.fillPoly(image, points, 255)
        return cv2.polylines(image, points, False, 255, 2 if image.any() else 12)

    def covers(self, points: Array) -> Array:
        """Coverage from 0 to 1 at points (m, 2, n)."""
        assert self.cover is not None
        return sample(self.cover, points[:, 0], points[:, 1]) / np.float32(self.cover.max())

    def pack(self) -> bytes:
        """Pack it as rows of x, y, the curve's number, and whether it is closed."""
        rows = [
            np.c_[c.points, np.tile([number, c.closed], (len(c.points), 1))] for number, c in enumerate(self.curves)
        ]
        return CURVES_MARK + np.concatenate(rows).astype("<f8").tobytes()

    @classmethod
    def unpack(cls, packed: bytes, to_image: Array) -> "Contour":
        if not packed.startswith(CURVES_MARK):
            return cls.of_cutout(Cutout.unpack(packed, to_image))
        rows = np.frombuffer(packed[1:], "<f8").reshape(-1, 4)
        pieces = np.split(rows, np.flatnonzero(np.diff(rows[:, 2])) + 1)
        return cls([Curve(piece[:, :2].copy(), bool(piece[0, 3])) for piece in pieces], to_image)
