"""A template as dense pixels, for comparing with an image pixel by pixel."""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.groups import MatrixGroup, generators
from invrec.geometry.matrices import Array, zoom
from invrec.geometry.sampling import blur, derivatives
from invrec.search.scene.channels import SMOOTHING
from invrec.search.scene.template import Template


class Settings(NamedTuple):
    # Opacities between which a pixel of a whole image is clear of what lies beyond its border:
    within_crop: tuple[float, float] = (0.9, 0.99)
    on_outline: float = 0.05  # A pixel shows the outline from this opacity.
    # A flat pixel is sampled as if it had this share of the mean gradient. It shows the intensity, but fixes no pose.
    flat_share: float = 0.35


SETTINGS = Settings()

_NEAR_OUTLINE = np.ones((3, 3), np.uint8)  # The background this near to a cutout shows the contrast of its outline.


class Raster(NamedTuple):
    """The image under a template is modelled as bias + gain * ``values`` + contrast * ``opacity``."""

    values: Array
    """The colours along ``axis``, less their mean, times the opacity."""
    opacity: Array
    """The opacity is zero for a whole image, whose border need not show."""
    weights: Array
    """The weights are zero on the rim."""
    axis: Array
    """The mix of an image's brightness and two opponent colours in which the template has the most contrast."""
    to_unit: Array
    is_outline_only: bool

    @property
    def interior(self) -> Array:
        """How far each pixel is clear of the background, from 0 to 1."""
        return (
            np.interp(self.opacity, SETTINGS.within_crop, (0, 1)).astype(np.float32)
            if self.opacity.any()
            else self.weights
        )

    def within_outline(self) -> "Raster":
        """Return only the inside, for a textured object whose background is too uneven to be modelled."""
        return self._replace(weights=self.weights * self.interior, opacity=np.zeros_like(self.opacity))

    @classmethod
    def of(cls, template: Template, radius: float) -> "Raster":
        """Render the object at ``radius`` pixels, as smooth as an octave of a `Pyramid`."""
        channels, to_unit = template.rendered(radius)
        cover = (channels[..., 3] / template.channels[..., 3].max()).clip(0, 1)
        axis = main_axis(channels[..., :3], cover)
        values = channels[..., :3] @ axis
        values = blur((values - np.average(values, weights=cover + 1e-9)) * cover, SMOOTHING).astype(np.float32)
        opacity = blur(cover, SMOOTHING)
        if template.is_whole:
            weights, opacity = (
                np.interp(opacity, SETTINGS.within_crop, (0, 1)).astype(np.float32),
                np.zeros_like(opacity),
            )
        else:
            weights = cv2.dilate((opacity > SETTINGS.on_outline).view(np.uint8), _NEAR_OUTLINE).astype(np.float32)
        weights *= template.required(to_unit, weights.shape)
        x, y, width, height = cv2.boundingRect((weights > 0).view(np.uint8))
        x, y = max(x - 1, 0), max(y - 1, 0)
        planes = [
            np.ascontiguousarray(each[y : y + height + 2, x : x + width + 2]) for each in (values, opacity, weights)
        ]
        planes[2][[0, -1]] = planes[2][:, [0, -1]] = 0
        return cls(planes[0], planes[1], planes[2], axis, to_unit @ zoom(1, (x, y)), bool(template.is_outline_only))


class PixelSample(NamedTuple):
    """Some pixels of a `Raster`, mostly those on edges. Their weights make up for the others."""

    points: Array
    """The points are (2, n), in unit coordinates."""
    values: Array
    opacity: Array
    weights: Array
    slopes: Array
    """These say how the values and the opacity change with each parameter of the group, as (2, parameters, n)."""
    generators: Array
    axis: Array
    pixel: float
    """This is the size of a pixel in unit coordinates."""

    @classmethod
    def of(cls, raster: Raster, group: MatrixGroup, count: int) -> "PixelSample":
        gradients = np.array([derivatives(raster.values), derivatives(raster.opacity)])
        strengths = np.linalg.norm(gradients, axis=1) * (raster.weights > 0)
        strengths /= np.maximum(strengths.max((1, 2), keepdims=True), np.array([1.0, 1e-3])[:, None, None])
        importance = strengths.sum(0)
        importance = (
            importance + SETTINGS.flat_share * np.average(importance, weights=raster.weights + 1e-9)
        ) * raster.weights
        chances = importance * (count / (importance.sum() + 1e-9))
        for _ in range(4):  # Probabilities above 1 are passed on to the other pixels.
            chances *= count / (chances.clip(0, 1).sum() + 1e-9)
        y, x = np.nonzero(np.random.default_rng(0).random(chances.shape) < chances)
        pixel, basis = float(raster.to_unit[0, 0]), np.ascontiguousarray(generators(group))
        u, v = pixel * x + raster.to_unit[0, 2], pixel * y + raster.to_unit[1, 2]
        across, down = gradients[..., y, x].swapaxes(0, 1) / pixel
        depth = -(across * u + down * v)
        by_entry = np.stack([across * u, across * v, across, down * u, down * v, down, depth * u, depth * v], 1)
        weights = raster.weights[y, x] / chances[y, x].clip(0, 1)
        columns = np.array([u, v]), raster.values[y, x], raster.opacity[y, x], weights, basis @ by_entry
        points, values, opacity, weights, changes = (np.ascontiguousarray(each, np.float32) for each in columns)
        return cls(points, values, opacity, weights, changes, basis, raster.axis, pixel)


def main_axis(colours: Array, cover: Array) -> Array:
    """The principal axis of the gradients. It leans to brightness, which is all that a plain template gets."""
    gradients = np.concatenate([each[cover > 0.5] for each in derivatives(np.ascontiguousarray(colours))]).astype(float)
    scatter = gradients.T @ gradients
    scatter[0, 0] += len(gradients) + 1
    axis = np.linalg.eigh(scatter)[1][:, -1]
    return (axis * np.copysign(1, axis[0])).astype(np.float32)
