"""A template rendered at one size, with all that a comparison with an image needs and that no image changes."""

from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.boxes import size_of
from invrec.geometry.matrices import Array, pixel_grid
from invrec.geometry.sampling import blur
from invrec.search.scene.channels import SMOOTHING, rgb_of
from invrec.search.scene.planes import edge_width, energy, gradient
from invrec.search.scene.raster import main_axis
from invrec.search.scene.template import Template
from invrec.search.view import hull_of


class Settings(NamedTuple):
    # A pixel comes to count as the object's inside between these opacities, since the background bleeds in below them.
    inside: tuple[float, float] = (0.85, 0.98)
    on_outline: float = 0.05  # Opacity from which a pixel shows the outline.
    border_weight: float = 0.3  # The weight of a crop's border.
    border_depth: float = 0.45  # Share of the way to the crop's middle, at which the weight reaches 1.
    largest_side: float = 110.0  # The root of the largest area that is compared, in pixels. It shows a card's index.
    least_radius: float = 5.0  # Pixels; a smaller rendering has no shape.
    # A crop has an even ground if this share of its border lies within the next share of its contrast:
    even_border: float = 0.85
    ground: float = 0.07
    middle: float = 1.5  # The variance of the weights on the middle, over that of the whole object.
    gloss: float = 0.4  # Share of its contrast to the background, by which gloss and shade may vary an object.
    core_pixels: int = 600  # About so many pixels are enough to compare colours.
    some_ink: float = 0.2  # Share of that contrast, from which a pixel has ink on it.
    least_shift: float = 0.35  # Share of the radius by which a copy is shifted at least, so that it is another fit.
    self_similar: float = 0.4  # The autocorrelation from which a shifted copy is a rival.
    wide_blur: float = 0.1  # Share of the root of its area: a blur that leaves only its colour and coarse shape.


SETTINGS = Settings()

MOST_ENLARGED = 2**0.25
"""The image is read at no more than this many times its own resolution."""

_NEIGHBOURS = np.ones((3, 3), np.uint8)


class Layer(NamedTuple):
    """One plane of a template: its opacity, or its texture."""

    values: Array
    weights: Array
    """The weights say how far each pixel's gradient counts, from 0 to 1."""
    edge_width: float
    """This is the result of the function `edge_width`."""

    @classmethod
    def of(cls, values: Array, weights: Array) -> "Layer":
        return cls(values, weights, edge_width(values, weights))


class Reference:
    def __init__(self, template: Template, radius: float) -> None:
        """``radius`` is the object's, in the pixels of the rendering."""
        channels, self.to_unit = template.rendered(radius)
        self.is_whole, self.is_outline_only, self.is_textured = (
            template.is_whole,
            template.is_outline_only,
            template.is_textured,
        )
        self._contrast = float(template.channels[..., 3].max())
        self.polarity = template.cutout.polarity
        smooth = blur(channels, SMOOTHING, repeat_border=True)
        self.opacity = (smooth[..., 3] / template.channels[..., 3].max()).clip(0, 1)
        self._channels, self._has_colour = np.ascontiguousarray(smooth[..., :3]), template.cutout.colour is not None
        self._required = template.required(self.to_unit, self.opacity.shape)
        self.inside = np.interp(self.opacity, SETTINGS.inside, (0, 1)).astype(np.float32) * self._required
        """This says how far each pixel is clear of the background and of any ignore mask, from 0 to 1."""
        self.steadiness = np.ones_like(self.inside)
        """This says how little each pixel is known to vary from copy to copy, from 0 to 1."""

    def blended_with(self, channels: Array, share: float, steadiness: Array) -> "Reference":
        """Blend in that share of another picture of the object, which has the same pixels and is as smooth."""
        other = Reference.__new__(Reference)
        vars(other).update({name: value for name, value in vars(self).items() if not hasattr(Reference, name)})
        depth = channels.shape[2] if self._has_colour else 1
        other._channels, other.steadiness, other.edge_length = self._channels.copy(), steadiness, self.edge_length
        other._channels[..., :depth] += np.float32(share) * (channels - self._channels)[..., :depth]
        return other

    @property
    def shape(self) -> tuple[int, int]:
        return self.opacity.shape

    @property
    def brightness(self) -> Array:
        return self._channels[..., 0]

    @cached_property
    def colours(self) -> Array | None:
        """RGB, or None for a grey example."""
        return rgb_of(self._channels) if self._has_colour else None

    @cached_property
    def texture(self) -> Layer:
        """The colours along the axis on which they vary most."""
        weights = cv2.erode(self.inside, _NEIGHBOURS)  # A gradient reads the pixels on both sides.
        return Layer.of(self._values, weights * self.taper * self.steadiness)

    @cached_property
    def taper(self) -> Array:
        """Weights that rise inward from a crop's border, which shows whatever happened to lie round the object."""
        if not self.is_whole:
            return np.ones_like(self.opacity)
        depth = cv2.distanceTransform((self.opacity > 0.5).view(np.uint8), cv2.DIST_L2, 3)
        return np.interp(depth, (0, SETTINGS.border_depth * depth.max()), (SETTINGS.border_weight, 1)).astype(
            np.float32
        )

    @cached_property
    def outline(self) -> Layer:
        """The opacity. For a plain object it counts all over the convex hull, so that ink in a gap is a difference."""
        counted = self._near.copy()
        if self.is_outline_only and counted.any():
            cv2.fillConvexPoly(counted, cv2.convexHull(cv2.findNonZero(counted)), 1)
        return Layer.of(
            without_gloss(self.opacity), counted * self._required * (1 if self.is_outline_only else 1 - self.inside)
        )

    @cached_property
    def border(self) -> Array:
        """A mask of the outermost pixels of the inside."""
        inside = (self.inside > 0.5).view(np.uint8)
        return inside > cv2.erode(inside, _NEIGHBOURS)

    @cached_property
    def ink(self) -> Array | None:
        """How far each pixel is from the ground, from 0 to about 1. Only a crop with an even border has that."""
        inside, border = self.inside > 0.5, self._values[self.border]
        if not self.is_whole or not len(border):
            return None
        ink = self._values - np.median(border)
        full = float(ink.flat[np.argmax(np.abs(ink) * inside)])
        is_even = np.quantile(np.abs(border - np.median(border)), SETTINGS.even_border) < SETTINGS.ground * abs(full)
        return ink * inside / np.float32(full) if is_even else None

    @cached_property
    def exact_weights(self) -> Array:
        """Factors that undo the `taper` round the ink of a crop with an even ground, and leave out its bare margin."""
        if self.ink is None or (ink := cv2.findNonZero((np.abs(self.ink) > SETTINGS.some_ink).view(np.uint8))) is None:
            return np.ones_like(self.opacity)
        return cv2.fillConvexPoly(np.zeros_like(self.opacity), cv2.convexHull(ink), 1) / self.taper

    @cached_property
    def self_similar_shift(self) -> Array | None:
        """The shift, in unit coordinates, under which a bar or a lattice is most like itself. Others have none."""
        layer = self.outline if self.is_outline_only else self.texture
        spectrum = np.fft.fft2(gradient(layer.values) * layer.weights, 2 * np.array(self.shape))
        similarity = np.fft.fftshift(np.fft.ifft2(energy(spectrum)).real)
        shifts = (pixel_grid(*similarity.shape).T - self.shape[::-1]) * self.to_unit[0, 0]
        similarity = similarity.ravel() * (np.hypot(*shifts.T) > SETTINGS.least_shift) / (similarity.max() + 1e-9)
        return shifts[similarity.argmax()] if similarity.max() > SETTINGS.self_similar else None

    @cached_property
    def middle(self) -> Array:
        """Weights that fall from the object's centre as a Gaussian, since a crop's border shows its surroundings."""
        weights = self.outline.weights if self.is_outline_only else self.inside
        for axis, places in enumerate(np.indices(self.shape, np.float32, sparse=True)):
            counts = weights.sum(1 - axis, keepdims=True) + np.float32(1e-9)
            squared = (places - np.average(places, weights=counts)) ** 2
            weights = weights * np.exp(-squared / (2 * SETTINGS.middle * np.average(squared, weights=counts) + 1))
        return weights * self.steadiness

    @cached_property
    def coarseness(self) -> float:
        """The share of its colours' energy that survives a wide blur: high for a plain part, and low for print."""
        channels = self._channels.copy()
        channels[..., 0] -= np.average(self.brightness, weights=self.middle + 1e-9)
        soft = blur(channels, SETTINGS.wide_blur * float(self.opacity.sum()) ** 0.5, repeat_border=True)
        return float(np.vdot((soft**2).sum(2), self.middle) / (np.vdot((channels**2).sum(2), self.middle) + 1e-9))

    @cached_property
    def edge_length(self) -> float:
        """The total variation of its planes, in its own radii. Detail that merges at this size adds nothing to it."""
        planes = [(self._values, self.inside)] * self.is_textured + [(without_gloss(self.opacity), 1)] * (
            not self.is_whole
        )
        contrasts = [self._contrast] * self.is_textured + [1]
        lengths = (
            np.sum(np.abs(gradient(plane)) * weights) / each
            for (plane, weights), each in zip(planes, contrasts, strict=False)
        )
        return float(sum(lengths)) * self.to_unit[0, 0] + 1e-6

    @cached_property
    def hull(self) -> Array:
        """The corners of the object's convex hull, in the pixels of the rendering."""
        return hull_of(self.opacity)

    @cached_property
    def core(self) -> Array:
        """Weights for the object's own colour. With so high a power, the middle of a thin stroke stands for it."""
        return (self.opacity * self._required) ** 8 + np.float32(1e-9)

    @cached_property
    def core_pixels(self) -> Array:
        """The flat indices of some pixels that have the object's own colours."""
        rows = np.flatnonzero(self.core > self.core.max() / 2)
        return rows[:: len(rows) // SETTINGS.core_pixels + 1]

    @cached_property
    def surround(self) -> Array:
        """A mask of the background just outside the outline."""
        return (self._near > 0) & (self.opacity <= SETTINGS.on_outline)

    @cached_property
    def _values(self) -> Array:
        return self._channels @ main_axis(self._channels, self.inside)

    @cached_property
    def _near(self) -> Array:
        return cv2.dilate((self.opacity > SETTINGS.on_outline).view(np.uint8), _NEIGHBOURS)


def reference_radii(template: Template) -> list[float]:
    """The sizes at which a template is compared, largest first. They are half an octave apart, so that few are kept."""
    radii = template.radius / np.sqrt(2) ** np.arange(16)
    sides = radii / template.radius * size_of(hull_of(template.cutout.cover))
    return radii[(sides <= SETTINGS.largest_side) & (radii >= min(SETTINGS.least_radius, radii[0]))].tolist()


def without_gloss(opacity: Array) -> Array:
    """An opacity in which a pixel that is nearly the object's colour is wholly the object."""
    return (opacity / np.float32(1 - SETTINGS.gloss)).clip(0, 1)
