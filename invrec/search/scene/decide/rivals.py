"""The one test between two hypotheses for the same pixels: whose edges does the image have, where the two differ?

The rival may be another class, another rotation, a fuller symbol, or the same example shifted.
"""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.compiled import kernel
from invrec.geometry.matrices import Array, linear_at_origin, local_linear, project, zoom
from invrec.geometry.sampling import blur, resample
from invrec.search.scene.candidates import Candidate
from invrec.search.scene.verify.features import Verifier
from invrec.search.scene.verify.residual import Residual


class Settings(NamedTuple):
    # Print keeps the sign of its gradients, but a relief changes it with the lamp. So most of the weight goes to the
    # gradients with their angles doubled, which have no sign:
    signed_share: float = 0.2
    pooling: float = 0.02  # The blur that joins the two flanks of a ridge, over the root of the area.
    least_pooling: float = 0.6  # Pixels of that blur, for tiny examples.
    patch: float = 0.035  # The blur of the difference between the two, over the root of the area.
    # The two differ only by their alignment, or clearly, if their worst patch does by these shares of its energy:
    twins: tuple[float, float] = (0.1, 0.4)
    full_nats: float = 60.0  # The lead of a clean copy over a rival that clearly differs.
    strength_power: float = 3.0  # The lead falls as this power of the strength, since a faint image says little.
    least_strength: float = 0.15  # The share of an edge that unrelated images show by chance.
    blank: float = 0.1  # Share of both sides' marks that counts as seen, so that a side with none lacks nothing.
    most_pixels: int = 40_000  # The common frame is reduced to this, where the two differ much in size.


SETTINGS = Settings()

_NO_PERSPECTIVE = 1e-9  # A change of depth that only rounding has left. Without it, OpenCV warps more quickly.


class Lead(NamedTuple):
    nats: float
    """The image speaks for the first hypothesis by this much. It is negative if it speaks for the second."""
    margin: float
    """Where the two differ: 1 if the image is as the first, -1 if it is as the second, and 0 halfway between."""
    distinctness: tuple[float, ...]
    """Each says how far the image shows what tells that hypothesis from the other, from 0 to 1."""
    correlations: tuple[float, ...]
    """Each hypothesis correlates this well with the image where the two differ. It is 1 if they do not differ."""

    def reversed(self) -> "Lead":
        return Lead(-self.nats, -self.margin, self.distinctness[::-1], self.correlations[::-1])


def lead_of(first: Residual, second: Residual, in_view: Array | None = None) -> Lead:
    """``in_view`` is a mask of the first's map. Outside it the object is covered, and the image says nothing."""
    frame, shape = _common_frame(first, second)
    side = float(np.sqrt(first.reference.opacity.size)) * _step(first.frame) / _step(frame)
    one, other = _fields(first, frame, shape), _fields(second, frame, shape)
    # A cutout's gradients point into it, and a crop's towards the light, so their signs are first made to agree.
    if np.vdot(one[..., 0], other[..., 0]).real < 0:
        other *= -1
    sides = (one, _doubled(one, side)), (other, _doubled(other, side))
    # Each side has the squared descriptors of its example, those of the image, and their products.
    planes = np.array([[_products(*each, *each, *pair) for pair in ((0, 0), (1, 1), (0, 1))] for each in sides])
    both = planes[0, 0] + planes[1, 0]
    apart = np.maximum(both - 2 * _products(*sides[0], *sides[1], 0, 0), 0)
    patches, busy = (blur(each, max(SETTINGS.patch * side, 1)) for each in (apart, both))
    weights, gap = patches**2, float(np.interp(patches.max() / (busy.max() + 1e-9), SETTINGS.twins, (0, 1)))
    if in_view is not None:
        weights *= resample(in_view.astype(np.float32), np.linalg.solve(first.frame, frame), shape)
    own, seen, shared = (planes.reshape(2, 3, -1) @ weights.ravel()).T.astype(float)
    # Blur and wear weaken all edges alike. Without allowing for that, the one with the least ink would win.
    strength = max(SETTINGS.least_strength, *(float(each[2].sum() / (each[0].sum() + 1e-9)) for each in planes))
    explained = 2 * shared / strength - own
    margin = float((explained[0] - explained[1]) / (np.vdot(weights, apart) + 1e-12))
    blank = SETTINGS.blank * own.sum() + 1e-12
    distinctness = ((shared / strength + blank) / (own + blank) + (margin, -margin)) / 2
    correlations = shared / (np.sqrt(own * seen) + 1e-12)
    pairs = (tuple((1 - gap * (1 - each)).tolist()) for each in (distinctness, correlations))
    # An image that shows neither side's marks would otherwise speak for the one with less ink.
    clarity = gap * min(max(float(distinctness.max()), 0), 1) * strength**SETTINGS.strength_power
    return Lead(SETTINGS.full_nats * clarity * margin, margin, *pairs)


def margin_over_shifts(verifier: Verifier, candidate: Candidate) -> float:
    """Stripes, threads and tiles offer the same fit again a little way off. An object does not: it ends."""
    if candidate.bend:  # A pattern that fits only when it is bent does not repeat that bend.
        return 1.0
    own = verifier.residual_of(candidate)
    if (shift := own.reference.self_similar_shift) is None:
        return 1.0
    scene, poses = verifier.scene, own.pose @ zoom(np.ones(2), [shift, -shift])
    return min(lead_of(own, Residual(own.reference, scene.image, scene.white, pose)).margin for pose in poses)


def _step(frame: Array) -> float:
    """The image's pixels for one of a frame's."""
    return float(np.sqrt(abs(np.linalg.det(linear_at_origin(frame)))))


def _common_frame(first: Residual, second: Residual) -> tuple[Array, tuple[int, int]]:
    """The first's frame, widened to hold the second; and its shape."""
    corners = np.r_[first.reference.hull, project(np.linalg.solve(first.frame, second.frame), second.reference.hull)]
    low = np.floor(corners.min(0)) - 3
    size = np.ceil(corners.max(0)) + 4 - low
    step = max(float(np.sqrt(size.prod() / SETTINGS.most_pixels)), 1)
    width, height = np.ceil(size / step).astype(int).tolist()
    return first.frame @ zoom(step, low), (height, width)


def _fields(residual: Residual, frame: Array, shape: tuple[int, int]) -> Array:
    """The example's gradients and the image's, in another frame, as complex numbers: (height, width, 2)."""
    between = np.linalg.solve(residual.frame, frame)
    left, _, right = np.linalg.svd(local_linear(between, np.array(shape[::-1]) / 2))
    if np.abs(between[2, :2]).max() * max(shape) < _NO_PERSPECTIVE:
        between[2, :2] = 0
    rotation = np.zeros((4, 4))
    rotation[:2, :2] = rotation[2:, 2:] = (left @ right).T  # Gradients turn with the frame.
    return cv2.transform(resample(residual.fields, between / between[2, 2], shape), rotation).view(np.complex64)


def _doubled(fields: Array, side: float) -> Array:
    """The gradients with their angles doubled, so that the two flanks of a ridge add up when they are pooled."""
    pooling = max(SETTINGS.pooling * side, SETTINGS.least_pooling)
    return blur((fields * fields).view(np.float32), pooling).view(np.complex64)


@kernel
def _products(first: Array, first_doubled: Array, second: Array, second_doubled: Array, i: int, j: int) -> Array:
    """The scalar products of two planes of descriptors. ``i`` and ``j`` are 0 for an example, and 1 for the image."""
    products = np.empty(first.shape[:2], np.float32)
    for y in range(len(first)):
        for x in range(first.shape[1]):
            a, b, c, d = first[y, x, i], second[y, x, j], first_doubled[y, x, i], second_doubled[y, x, j]
            signed, doubled = a.real * b.real + a.imag * b.imag, c.real * d.real + c.imag * d.imag
            products[y, x] = doubled + np.float32(SETTINGS.signed_share) * (signed - doubled)
    return products
