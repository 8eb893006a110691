"""Turning the mismatch of two whole shapes into `Match.score`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cv2
import numpy as np
from scipy.ndimage import map_coordinates

from invrec.foreground.cutout import Cutout
from invrec.geometry.matrices import Array, local_linear, project
from invrec.geometry.optics import left_by_optics
from invrec.search.view import View


class Settings(NamedTuple):
    # No edge is placed better than this many pixels, so on a small object such an error scores 0.5.
    edge_noise: float = 0.3
    # Where a pixel is under this many standard deviations of the object, the camera costs little score.
    fine_pixel: float = 0.05
    # An outline counts as seen within so many pixels of the query's, or within this share of its length:
    outline_slack: float = 1.5
    outline_share: float = 0.012
    near_perfect: float = 0.9  # From this score on, the camera's blur is not worth modelling.


SETTINGS = Settings()

HALF_SCORE = 0.04**2
"""The mismatch that scores 0.5: edges that lie 4% of a standard deviation from where they should."""


def score_of(mismatch: Any) -> Any:
    return 1 / (1 + mismatch / HALF_SCORE)


def score_as_seen(mismatch: float, query: View, example: View, to_example: Array) -> float:
    """Score the mismatch that the camera does not explain. ``to_example`` maps the query's cutout to the example's."""
    if score_of(mismatch) > SETTINGS.near_perfect:
        return float(score_of(mismatch))
    stretch = local_linear(to_example, query.frame[:2, 2])
    pixel = max(_pixel(query.frame[:2, :2]), _pixel(stretch @ query.frame[:2, :2]))
    if pixel > SETTINGS.fine_pixel and query.n_layers == example.n_layers == 1:
        mismatch *= left_by_optics(query.cutout.cover, example.cutout.cover, to_example)
    return 1 / (1 + mismatch / max(HALF_SCORE, (SETTINGS.edge_noise * pixel) ** 2))


def _pixel(to_pixels: Array) -> float:
    """Return the size of a pixel in canonical units, as the root mean square over all directions."""
    return float(np.linalg.norm(np.linalg.inv(to_pixels)) / np.sqrt(2))


def visible_share(example: Cutout, query: Cutout, to_query: Callable[[Array], Array]) -> float:
    """The share of an example's outline that lies on the query's. ``to_query`` goes from one's image to the other's."""
    own, seen = ((each.cover > each.cover.max() // 2).view(np.uint8) for each in (example, query))
    points = np.concatenate(cv2.findContours(own, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0])[:, 0]
    x, y = project(np.linalg.inv(query.to_image), to_query(project(example.to_image, points))).T
    distances = cv2.distanceTransform(1 - cv2.morphologyEx(seen, cv2.MORPH_GRADIENT, None), cv2.DIST_L2, 3)
    slack = max(SETTINGS.outline_slack, SETTINGS.outline_share * max(seen.shape))
    return float(np.mean(map_coordinates(distances, [y, x], order=0, mode="nearest") < slack))
