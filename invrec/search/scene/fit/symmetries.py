"""The rotations of a template that look alike from afar. A sweep cannot tell them apart, so the pixels decide later."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from invrec.geometry.groups import Translation
from invrec.geometry.matrices import FLIP, Array, rotation_matrix, rotation_of, zoom
from invrec.geometry.sampling import blur, resample
from invrec.search.base import Conditions
from invrec.search.rows import best_of_each
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.fit import ecc, gradients
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.raster import PixelSample, Raster
from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    step: float = 1.2  # The rotations that are tried move the rim by this many pixels each, at full detail.
    alike_at_peak: float = 0.85  # At a coarse size, a square correlates this well with its quarter turns.
    alike_anywhere: float = 0.95  # At a coarse size, a coin correlates this well with any rotation of itself.
    same: float = 0.985  # Two rotations are the same if their gradients correlate this well at full detail.
    rotations_kept: int = 2  # Each fit keeps this many other rotations.
    outline_contrast: int = 100  # The outline counts as this many grey levels beside the texture.
    most_averaged: int = 36  # What the rotations have in common is the mean of at most this many.
    pixels: int = 800  # This many pixels of the remainder are read.
    telling: float = 0.3  # A pixel counts in full from this share of the largest differences.
    telling_quantile: float = 0.98  # This quantile stands for the largest differences, so that a speck does not.


SETTINGS = Settings()

_SHIFTS = Translation()


class _Rotations(NamedTuple):
    """Maps of a template onto itself, (n, 3, 3). The identity is first in both."""

    alike: Array
    same: Array


class Symmetries:
    def __init__(self, gallery: Gallery) -> None:
        self._gallery, self._of, self._differences = gallery, cache(self._rotations), cache(self._difference_sample)

    def best_rotations(self, scene: Scene, fits: Candidates) -> Candidates:
        """Return any other rotations of each fit at which the image shows more of what tells the rotations apart."""
        fits = fits[np.array([len(self._of(each).alike) > 1 for each in fits.template.tolist()], bool)]
        if not len(fits):
            return fits
        rotated, rows = self._rotated(scene, fits, "alike")
        quick_scores = ecc.aligned(scene, rotated, ecc.DETAIL, 0, self._differences).quick_score
        best = best_of_each(rows, -quick_scores, SETTINGS.rotations_kept)
        return rotated[best[quick_scores[best] > quick_scores[rows.searchsorted(rows[best])]]]

    def least_rotated(self, scene: Scene, fits: Candidates) -> Candidates:
        """Give each fit the least rotation that its template's exact symmetry allows."""
        if all(len(self._of(each).same) == 1 for each in set(fits.template.tolist())):
            return fits
        rotated, rows = self._rotated(scene, fits, "same")
        return rotated[best_of_each(rows, np.abs(rotation_of(rotated.pose)) + 360 * (np.linalg.det(rotated.pose) < 0))]

    def _rotated(self, scene: Scene, fits: Candidates, kind: str) -> tuple[Candidates, Array]:
        maps = [getattr(self._of(each), kind) for each in fits.template.tolist()]
        rows = np.arange(len(fits)).repeat(list(map(len, maps)))
        rotated = replace(fits[rows], pose=fits.pose[rows] @ np.concatenate(maps))
        is_allowed = scene.allows(rotated, 1) | (np.diff(rows, prepend=-1) > 0)
        return rotated[is_allowed], rows[is_allowed]

    def _rotations(self, number: int) -> _Rotations:
        """Find a template's symmetries by matching it with its own rendering."""
        gallery = self._gallery
        radius = min(ecc.DETAIL * gallery.coarsest[number], gallery.stored_radii[number])
        scene, own = self._rendered(number, radius)
        # A multiple of 12, so that halves, thirds and quarters are among them.
        count = 12 * int(2 * np.pi * radius / SETTINGS.step / 12 + 1)
        angles = np.linspace(-np.pi, np.pi, count, endpoint=False)
        maps = rotation_matrix(angles[np.abs(angles) <= np.radians(2 * gallery.allowed.max_rotation) + 1e-9])
        maps = np.concatenate([maps, maps @ FLIP]) if gallery.allowed.mirror else maps
        fits = ecc.aligned(scene, Candidates.of([number] * len(maps), own @ maps), 2, 4, self._shifts_sample)
        is_peak = (fits.quick_score >= np.roll(fits.quick_score, 1)) & (
            fits.quick_score >= np.roll(fits.quick_score, -1)
        )
        fits = fits[fits.quick_score > np.where(is_peak, SETTINGS.alike_at_peak, SETTINGS.alike_anywhere)]
        # Those near the identity slide back to it here, and so need not be tried.
        refined = ecc.aligned(scene, ecc.aligned(scene, fits, *ecc.MIDDLE), *ecc.FINE)
        is_same = gradients.correlations(scene, refined, ecc.DETAIL)[0] > SETTINGS.same
        is_new = np.abs(refined.pose - own).max((1, 2), initial=0) > SETTINGS.step
        kinds = fits.pose[~is_same], refined.pose[is_same & is_new]
        return _Rotations(*(np.linalg.solve(own, np.concatenate([own[None], poses])) for poses in kinds))

    def _rendered(self, number: int, radius: float) -> tuple[Scene, Array]:
        """A scene that shows a template, and its pose there."""
        template, margin = self._gallery.template(number), int(radius)
        channels, to_unit = template.rendered(radius)
        image = channels[..., :3] @ self._gallery.raster(number, 0).axis
        if not template.is_whole:
            opacity = channels[..., 3] / template.channels[..., 3].max()
            image = (image - image.min() + SETTINGS.outline_contrast) * opacity
        scene = Scene.of(np.pad(image, margin, "edge"), self._gallery, Conditions())
        return scene, zoom(1, (margin, margin)) @ np.linalg.inv(to_unit)

    def _shifts_sample(self, number: int, size: int) -> PixelSample:
        return self._gallery.pixel_sample(number, size, ecc.COARSE[2], False, _SHIFTS)

    def _difference_sample(self, number: int, size: int) -> PixelSample:
        """The template less the mean of its rotations that look alike. Rings and the outline of a coin drop out."""
        raster, maps = self._gallery.raster(number, size), self._of(number).alike
        frames = np.linalg.solve(raster.to_unit, maps[:: len(maps) // SETTINGS.most_averaged + 1] @ raster.to_unit)
        planes = np.dstack([raster.values, raster.opacity, np.ones_like(raster.values)]) * raster.weights[..., None]
        sums = np.sum([resample(planes, frame, raster.values.shape) for frame in frames], 0)
        means = np.moveaxis(sums[..., :2] / (sums[..., 2:] + 1e-6), 2, 0)
        values, opacity = np.array([raster.values, raster.opacity]) - means
        apart = blur(np.hypot(values, SETTINGS.outline_contrast * opacity) * raster.weights, 1)
        telling = SETTINGS.telling * np.quantile(apart, SETTINGS.telling_quantile) + 1e-6
        weights = raster.weights * np.minimum(apart / telling, 1) ** 2
        if self._gallery.is_textured[number]:  # Whatever lies behind the object would count as a difference.
            weights *= raster.interior
        difference = Raster(values, opacity, weights.astype(np.float32), *raster[3:])
        return PixelSample.of(difference, _SHIFTS, SETTINGS.pixels)
