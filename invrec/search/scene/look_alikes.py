"""Every example that has the outline found at a place, at every rotation that this outline allows.

Signs, coins, cards and boxes share their outlines. In the frame that its outline normalizes (Section 3F), an inside is
compared at all rotations at once, through the harmonics of its rings.
"""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.matrices import (
    FLIP,
    Array,
    affine,
    linear_at_origin,
    move,
    rotation_matrix,
    scale_of,
    window,
    zoom,
)
from invrec.geometry.moments import image_moments, isotropic_root, upper_root
from invrec.geometry.sampling import polar_grid, ring_radii
from invrec.search.scene.patches import Patch, combined, image_patch
from invrec.search.scene.pyramid import Pyramid
from invrec.search.tables import Columns, Table
from invrec.search.views_allowed import ViewsAllowed


class Settings(NamedTuple):
    side: int = 64  # The square that is read has this many pixels a side.
    extent: float = 2.2  # It reaches this many standard deviations. A disc reaches 2.
    rings: int = 20  # There is about one ring for every two pixels of its radius.
    angles: int = 96  # This many rotations are compared, under four degrees apart.
    harmonics: int = 30  # Higher harmonics do not survive a rough pose.
    rings_alone: float = 0.5  # The part that no rotation changes gets this weight, since look-alikes share it.
    same_outline: float = 0.92  # Two silhouettes that correlate this well have the same outline.
    rotation_slack: float = 6.0  # A rotation may pass max_rotation by this many degrees, since the steps are coarse.


SETTINGS = Settings()

SOURCE_SIDE = 64
"""Spectra are made from patches of this many pixels a side."""

_ORDERS = np.r_[: SETTINGS.harmonics + 1, -SETTINGS.harmonics : 0]
_ROTATIONS = 2 * np.pi * np.arange(SETTINGS.angles) / SETTINGS.angles
_WAVES = np.exp(1j * np.outer(_ORDERS, _ROTATIONS)).astype(np.complex64)
_GRID = move(np.linalg.inv(window(SETTINGS.side, 1.0)), polar_grid(SETTINGS.rings, SETTINGS.angles, 1.0)).reshape(
    2, SETTINGS.rings, SETTINGS.angles
)
_AREAS = np.sqrt(ring_radii(SETTINGS.rings, 1.0)).astype(np.float32)[:, None, None]
# These factors measure each gradient's direction from the radius.
_SPINS = np.exp(-1j * np.outer(_ROTATIONS, [1, 1, 1, 2, 0])).astype(np.complex64)
# A spectrum has signed gradients, gradients with doubled angles, and the silhouette.
_PARTS = (slice(0, 3), slice(3, 4), slice(4, 5))

COLUMNS: Columns = {"spectra": ("f2", len(_ORDERS), 5, 2 * SETTINGS.rings)}


class LookAlikes(NamedTuple):
    """The examples that share an outline, best first."""

    templates: Array
    poses: Array
    texture_scores: Array


def outline_frame(cover: Array, whiten: bool) -> Array:
    """Return the matrix to an object's pixels from the unit square in which objects with one outline coincide."""
    _, (centre,), (covariance,) = image_moments(cover[None])
    return affine((upper_root if whiten else isotropic_root)(covariance), centre) @ zoom(SETTINGS.extent)


def describe(patch: Patch, upright: Array) -> Table:
    moved = patch.moved(upright, SETTINGS.side)
    return {"spectra": _spectrum(moved, moved).view(np.float32).astype(np.float16)[None]}


def outline_spectrum(patch: Patch, upright: Array) -> Array:
    """Return the harmonics of the silhouette alone, (orders, rings)."""
    moved = patch.moved(upright, SETTINGS.side)
    return _spectrum(moved, moved)[:, -1].copy()


def coinciding_rotations(first: Array, second: Array) -> Array:
    """Return the matrices that lay the second `outline_spectrum` on the first. Other outlines have none."""
    correlations = ((first * second.conj()).sum(1) @ _WAVES).real
    is_peak = (correlations > np.roll(correlations, 1)) & (correlations >= np.roll(correlations, -1))
    return rotation_matrix(_ROTATIONS[is_peak & (correlations > SETTINGS.same_outline)])


def _spectrum(seen: Patch, outline: Patch) -> Array:
    """Return (orders, 5, rings): three signed channels, the doubled one and the silhouette, each part of length 1."""
    weighted = (
        seen.features(outline.weights * seen.weights) * np.sqrt(outline.inner_weights() * seen.weights)[..., None]
    )
    planes = (
        weighted[..., [0, 3, 1, 4]],
        weighted[..., [2, 5, 6, 7]],
        np.dstack([outline.weights, 0 * outline.weights]),
    )
    rings = np.dstack([cv2.remap(np.ascontiguousarray(part), *_GRID, cv2.INTER_LINEAR) for part in planes])
    spectrum = np.fft.fft(rings.view(np.complex64) * _SPINS * _AREAS, axis=1)[:, _ORDERS].transpose(1, 2, 0)
    spectrum[0, :4] *= SETTINGS.rings_alone
    for part in _PARTS:
        spectrum[:, part] /= np.linalg.norm(spectrum[:, part]) + 1e-9
    return np.ascontiguousarray(spectrum, np.complex64)


class LookAlikeIndex:
    def __init__(self, table: Table, uprights: Array, radii: Array, allowed: ViewsAllowed) -> None:
        self._templates, self._allowed = table["example"], allowed
        spectra = table["spectra"].astype(np.float32).view(np.complex64).conj()
        self._parts = [
            np.ascontiguousarray(spectra[:, :, part].reshape(len(spectra), len(_ORDERS), -1).swapaxes(0, 1))
            for part in _PARTS
        ]
        self._from_units, self._radii = np.linalg.inv(uprights[self._templates]), radii[self._templates]

    def at(self, pyramid: Pyramid, pose: Array, patch: Patch, upright: Array, skipped: Array, most: int) -> LookAlikes:
        """``pose``, ``patch`` and ``upright`` are those of any example whose outline fits there.

        ``skipped`` is a mask of the templates that are to be left out.
        """
        found = []
        for flip in (np.eye(3), FLIP)[: 1 + self._allowed.mirror]:
            frame = pose @ upright @ flip
            own = _spectrum(image_patch(pyramid, frame, SETTINGS.side), patch.moved(upright @ flip, SETTINGS.side))
            signed, doubled, outline = (
                ((known @ own[:, part].reshape(len(_ORDERS), -1, 1))[..., 0].T @ _WAVES).real
                for known, part in zip(self._parts, _PARTS, strict=True)
            )
            rows, rotations = np.nonzero((outline > SETTINGS.same_outline) & ~skipped[self._templates, None])
            linear = (
                linear_at_origin(frame)
                @ rotation_matrix(_ROTATIONS)[rotations, :2, :2]
                @ self._from_units[rows, :2, :2]
            )
            admitted = self._allowed.admits(linear, SETTINGS.rotation_slack, scale_of(linear) / self._radii[rows])
            texture_scores = np.full(outline.shape, -np.inf)
            texture_scores[rows[admitted], rotations[admitted]] = combined(signed, doubled)[
                rows[admitted], rotations[admitted]
            ]
            is_peak = (texture_scores > np.roll(texture_scores, 1, 1)) & (
                texture_scores >= np.roll(texture_scores, -1, 1)
            )
            rows, rotations = np.nonzero(is_peak)
            best = np.argsort(-texture_scores[rows, rotations], kind="stable")[:most]
            rows, rotations = rows[best], rotations[best]
            found.append(
                (
                    self._templates[rows],
                    frame @ rotation_matrix(_ROTATIONS[rotations]) @ self._from_units[rows],
                    texture_scores[rows, rotations],
                )
            )
        templates, poses, texture_scores = map(np.concatenate, zip(*found, strict=True))
        best = np.argsort(-texture_scores, kind="stable")[:most]
        return LookAlikes(templates[best], poses[best] / poses[best, 2:, 2:], texture_scores[best])
