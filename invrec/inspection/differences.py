"""The difference map of a part: how far each pixel is from anything that a good part shows within a pixel of it."""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.base.samples import rim
from invrec.foreground.palette import white_of
from invrec.geometry.matrices import Array, local_linear, pixel_grid, project, scale_of
from invrec.geometry.sampling import evenly_sampled, pull, warp
from invrec.inspection.expectation import Expectation, expectation_of, is_nearer, planes_of
from invrec.inspection.golden import GoldenSample
from invrec.search.result import Match


class Settings(NamedTuple):
    same_resolution: float = 0.8  # The image's pixels for one of the example's, below which the example is reduced.
    noise_quantile: float = 0.8  # The quantile of the differences that stands for noise and grain.
    noise_pixels: int = 10_000  # So many pixels are enough to measure it.
    rim: int = 2  # Pixels within the outline of a sharp part, that the background reaches.
    least_pixels: int = 16  # With fewer in the image, there is nothing to compare.


SETTINGS = Settings()

_COARSE_GRID = (9, 9)  # If these points of a part lie in the image, then so does all of it.


class Differences(NamedTuple):
    golden: GoldenSample
    """At the resolution at which the two were compared."""
    shares: Array
    """Each pixel's difference, as a share of the part's contrast."""
    noise: float
    """Likewise, the difference that noise and grain leave in this image."""
    expectation: Expectation


def differences_of(golden: GoldenSample, image: Array, match: Match) -> Differences:
    """``image`` is from `read_image`."""
    assert match.pose is not None
    middle = np.array(golden.opacity.shape[::-1]) / 2
    if (scale := float(scale_of(local_linear(match.pose @ golden.to_example, middle)))) < SETTINGS.same_resolution:
        golden = golden.reduced(scale)
    seen, weights = _straightened(golden, image, match)
    if np.vdot(weights, golden.opacity) < SETTINGS.least_pixels:
        raise ValueError("The match lies outside this image. Give inspect the image that it was found in.")
    fit = expectation_of(golden, seen, weights)
    shares = cv2.multiply(_beyond_envelopes(fit.seen, fit.expected), weights, scale=1 / fit.contrast)
    is_inside = golden.opacity > 0.5
    if golden.has_outline:
        shares *= _is_of_part(fit, is_inside) | _is_attached(fit, is_inside)
    sample = np.divmod(evenly_sampled(is_inside & (weights > 0), SETTINGS.noise_pixels), weights.shape[1])
    plain = np.abs(fit.seen[sample] - fit.expected[sample]).max(1)
    noise = float(np.quantile(plain, SETTINGS.noise_quantile)) / fit.contrast if len(plain) else 0.0
    return Differences(golden, shares, noise, fit)


def _straightened(golden: GoldenSample, image: Array, match: Match) -> tuple[Array, Array]:
    """The image in the golden sample's frame, and weights that are 1 where it is there to be compared."""
    shape, colours = golden.opacity.shape, image[..., :3] if image.ndim == 3 else image
    if match._known_warp().is_matrix:
        seen = warp(colours, match.pose @ golden.to_example, shape, repeat_border=True)
    else:
        seen = pull(colours, lambda points: match.map(project(golden.to_example, points)), shape)
    seen = np.atleast_3d(seen * np.float32(255 / white_of(image)))

    def is_in_image(*nodes: int) -> Array:
        points = pixel_grid(*nodes).T * np.divide(shape, np.subtract(nodes, 1))[::-1]
        places = match.map(project(golden.to_example, points))
        return np.reshape(((places >= 0) & (places <= np.subtract(image.shape[1::-1], 1))).all(1), nodes)

    if is_in_image(*_COARSE_GRID).all():
        return seen, golden.counted
    in_image = cv2.erode(is_in_image(*(side // 4 + 2 for side in shape)).view(np.uint8), None)
    return seen, golden.counted * cv2.resize(in_image, shape[::-1], interpolation=cv2.INTER_NEAREST)


def _beyond_envelopes(first: Array, second: Array) -> Array:
    """By how much a pixel of either image lies outside the range of the other's pixels round it, in any channel."""
    worst, excess = np.zeros(first.shape[:2], np.float32), np.empty(first.shape[:2], np.float32)
    for pair in zip(planes_of(first), planes_of(second), strict=True):
        for plane, other in (pair, pair[::-1]):
            cv2.max(worst, cv2.subtract(cv2.erode(other, None, excess), plane, excess), worst)
            cv2.max(worst, cv2.subtract(plane, cv2.dilate(other, None, excess), excess), worst)
    return worst


def _is_of_part(fit: Expectation, is_inside: Array) -> Array:
    """Whatever lies behind the part bleeds into its rim. So a difference there counts only if it shows the ground."""
    is_deep = cv2.erode(is_inside.view(np.uint8), None, iterations=SETTINGS.rim + round(2 * fit.blur)).view(bool)
    return is_deep | (is_inside & is_nearer(fit.seen, fit.ground, fit.own))


def _is_attached(fit: Expectation, is_inside: Array) -> Array:
    """Which pixels round the outline belong to this part: those of its colour that hang on to it, and end nearby.

    Anything else is the background, a shadow, or a neighbour that touches it.
    """
    is_own = is_nearer(fit.seen, fit.own, fit.ground)
    rimmed = cv2.dilate(is_inside.view(np.uint8), None)
    count, parts = cv2.connectedComponents((is_own & (rimmed == 0)).view(np.uint8))
    belongs = np.zeros(count, bool)
    belongs[parts[cv2.dilate(rimmed, None) > 0]] = True
    belongs[rim(parts)] = belongs[0] = False
    return belongs[parts] | (is_own & (rimmed > 0) & cv2.dilate(belongs[parts].view(np.uint8), None).view(bool))
