"""What a residual map says about a candidate, in a few numbers.

Blur, noise and wear spoil a copy all over, and a cover comes in from one side. Another object differs in particular
places, amid others that match well. So the map is read in patches, and the bad ones are held against the good ones.
"""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.compiled import helper, kernel
from invrec.geometry.matrices import Array
from invrec.geometry.sampling import blur
from invrec.search.scene.planes import packed
from invrec.search.scene.verify.cover import covered
from invrec.search.scene.verify.residual import Residual


class Settings(NamedTuple):
    patch: float = 0.04  # The blur that makes a patch, over the root of the area. A letter on a button is one patch.
    least_patch: float = 1.5  # Pixels of that blur, for tiny examples.
    good_quantile: float = 0.75  # The quantile of the patches' correlations that stands for the good ones.
    as_good: float = 0.12  # Correlation by which a patch may fall short of the good ones and still match.
    has_edges: float = 0.6  # Share of the mean energy that a patch needs to count as matching.
    busy_quantile: float = 0.8  # The quantile of the patches' energies that stands for a patch full of edges.
    edge_width: float = 1.0  # Pixels of blur that a sharp edge has in the map.
    enclosed: float = 0.5  # Share of the way from the matching part's hull to its middle, where no cover can reach.


SETTINGS = Settings()

_BINS = 200  # Quantiles are read from a histogram, which is quicker than sorting.


class Differences(NamedTuple):
    """The inside is the convex hull of the patches that match well, without any cover that reaches into it."""

    correlation: float
    """This is the correlation of the gradients over the whole map."""
    good_correlation: float
    """The same in the good patches, which shows what the camera allows."""
    worst_patch: float
    """The most that one patch differs, either way, as a share of a patch that is full of edges."""
    worst_lost: float
    """The most that one patch lacks of the example's edges, likewise."""
    lost_inside: float
    """The share of the example's edges inside that the image lacks."""
    added_inside: float
    """The most that one patch inside has beyond the example's edges, as a share of a full patch."""
    area: float
    """The pixels that were compared."""
    edge_area: float
    """How many of those lie on the example's edges, had no blur widened them."""
    is_covered: Array
    """A mask of the map, where something lies on the object."""
    inside: Array
    """Weights for the map's pixels, which rise from 0 at the inside's border to 1 well within it."""


def differences_in(residual: Residual) -> Differences:
    energies = residual.energies
    area = sum(float(layer.weights.sum()) for layer in residual.layers) + 1
    own_total, seen_total, shared_total = energies.sum((1, 2)).tolist()
    patch = max(SETTINGS.least_patch, SETTINGS.patch * area**0.5)
    own, seen, shared = (blur(each, patch) for each in energies)
    good, busy, is_good = _good_patches(own, seen, shared, energies, (own_total + seen_total) / area)
    is_covered = covered(residual, is_good, patch)
    inside = _depth_in_hull(is_good) * ~is_covered
    exact_weights = packed(residual.reference.exact_weights)
    worst_patch, worst_lost, lost_inside, added_inside = _losses(own, seen, shared, exact_weights, packed(inside))
    return Differences(
        correlation=shared_total / (own_total * seen_total + 1e-9) ** 0.5,
        good_correlation=good,
        worst_patch=worst_patch / busy,
        worst_lost=worst_lost / busy,
        lost_inside=lost_inside,
        added_inside=added_inside / busy,
        area=area,
        edge_area=own_total / max(1 + (layer.blur / SETTINGS.edge_width) ** 2 for layer in residual.layers) ** 0.5,
        is_covered=is_covered,
        inside=inside,
    )


@helper
def _quantile(histogram: Array, share: float) -> float:
    """Return a quantile of values from 0 to 1."""
    left, index = share * histogram.sum(), 0
    while index < _BINS - 1 and left > histogram[index]:
        left, index = left - histogram[index], index + 1
    return (index + 0.5) / _BINS


@kernel
def _good_patches(own: Array, seen: Array, shared: Array, energies: Array, mean: float) -> tuple[float, float, Array]:
    """Return the correlation of the good patches, the energy of a full one, and a mask of those that match.

    The first three planes are the patches of the ``energies``, and ``mean`` is the mean energy of both sides together.
    """
    (height, width), histograms = own.shape, np.zeros((2, _BINS))
    correlations, is_good = np.empty((height, width), np.float32), np.empty((height, width), np.bool_)
    for y in range(height):
        for x in range(width):
            both, weight = own[y, x] + seen[y, x], energies[0, y, x] + energies[1, y, x]
            correlations[y, x] = 2 * shared[y, x] / (both + 1e-4)
            histograms[0, min(max(int(_BINS * correlations[y, x]), 0), _BINS - 1)] += weight
            histograms[1, min(max(int(_BINS * both / 2), 0), _BINS - 1)] += weight
    good = _quantile(histograms[0], SETTINGS.good_quantile)
    for y in range(height):
        for x in range(width):
            has_edges = own[y, x] + seen[y, x] > SETTINGS.has_edges * mean
            is_good[y, x] = has_edges and correlations[y, x] > good - SETTINGS.as_good
    return good, _quantile(histograms[1], SETTINGS.busy_quantile), is_good


@kernel
def _losses(own: Array, seen: Array, shared: Array, exact_weights: Array, inside: Array) -> tuple[float, ...]:
    """Return the fields of `Differences` from ``worst_patch`` to ``added_inside``, with the patches in plain energy."""
    worst_patch = worst_lost = lost_inside = own_inside = added_inside = 0.0
    for y in range(len(own)):
        for x in range(own.shape[1]):
            lost, added = max(own[y, x] - shared[y, x], 0.0), max(seen[y, x] - shared[y, x], 0.0)
            worst_patch, worst_lost = max(worst_patch, (lost + added) * exact_weights[y, x]), max(worst_lost, lost)
            lost_inside, own_inside = lost_inside + lost * inside[y, x], own_inside + own[y, x] * inside[y, x]
            added_inside = max(added_inside, added * inside[y, x])
    return worst_patch, worst_lost, lost_inside / (own_inside + 1e-6), added_inside


def _depth_in_hull(mask: Array) -> Array:
    """Weights that rise from 0 at the convex hull of a mask to 1 well within it. An empty mask stands for the map."""
    hull = np.zeros(np.add(mask.shape, 2), np.uint8)
    if contours := cv2.findContours(mask.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]:
        cv2.fillConvexPoly(hull, cv2.convexHull(np.concatenate(contours)) + 1, 1)
    else:
        hull[1:-1, 1:-1] = 1
    depth = cv2.distanceTransform(hull, cv2.DIST_L2, 3)[1:-1, 1:-1]
    return np.minimum(depth / (SETTINGS.enclosed * depth.max()), 1)
