"""The residual map: an example and the image under it, side by side in the example's frame.

What the camera explains is taken out first. The sharper of the two is blurred to match the other, the image's colour
channels are mixed to resemble the example's, and the gradients are softened towards unit length, so that light and
contrast matter little. Whatever still differs is either missing from the image or added to it.
"""

from functools import cached_property
from typing import Any, NamedTuple

import cv2
import numpy as np

from invrec.base.samples import luminance, rim
from invrec.geometry.compiled import kernel
from invrec.geometry.matrices import Array, project
from invrec.geometry.sampling import blur, warp
from invrec.search.scene.channels import SMOOTHING
from invrec.search.scene.planes import edge_width, gradient, moments, packed, total_energy
from invrec.search.scene.reference import Layer, Reference, without_gloss


class Settings(NamedTuple):
    softness: float = 0.6  # Share of the root mean square gradient, above which all edges count about alike.
    most_blur: float = 2.2  # Pixels of blur that the camera may explain. More would merge a caption's letters.
    most_blur_share: float = 0.06  # The same over the root of the area, since any tiny blurred thing is a speck.
    least_blur: float = 0.3  # Pixels of blur that are worth applying.
    # The ridge that holds the mix of colours to those that vary, as a share of the variance of all channels:
    ridge: float = 0.02
    own_colour_reach: float = 2.0  # Pixels over which a textured object's colour beside its outline is averaged.
    # The quantile of the background's contrast to the object from which a pixel is background, whatever its colour:
    clear_contrast: float = 0.4
    # The mean gradient across a row or a column, over that of an edge, between which it becomes a ruled line.
    # A bold symbol hides half of a line that crosses it.
    ruled_line: tuple[float, float] = (0.3, 0.5)
    clear_of_object: float = 0.1  # Opacity below which a pixel is not the object's, even with its pose a little off.
    most_touched: float = 0.5  # Share of the map's border that neighbours may cross.
    neighbour_weight: float = 0.15  # The weight of the edges of something that touches the object.


SETTINGS = Settings()

_FAR = 1e4  # Pixels beyond which a polygon's corner would overflow.
_EDGE_WIDTH = np.ones((5, 5), np.uint8)


class Gradients(NamedTuple):
    """One layer's softened gradients, as complex planes."""

    expected: Array
    seen: Array
    weights: Array
    blur: float
    """The pixels by which the example was blurred to match the image."""


class Residual:
    def __init__(self, reference: Reference, image: Array, white: float, pose: Array) -> None:
        """``white`` is the `white_of` the image, and ``pose`` goes to its pixels from unit coordinates."""
        self.reference, self.pose, self.frame = reference, pose, pose @ reference.to_unit
        """The frame goes from the map's pixels to the image's."""
        pixels = warp(image, self.frame, reference.shape, repeat_border=True).astype(np.float32)
        if pixels.shape[2:] == (4,):  # The alpha goes up to 255 in any image, whatever its colours do.
            pixels[..., :3] *= pixels[..., 3:] / np.float32(white)
        else:
            pixels *= np.float32(255 / white)
        self.pixels = np.atleast_3d(blur(pixels, SMOOTHING, repeat_border=True))
        """The image in the example's frame, (height, width, channels)."""
        self.in_image = _in_image(self.frame, reference.shape, image.shape)

    def covered_by(self, hulls: list[Array]) -> "Residual":
        """A map in which little counts within some convex polygons of the image, since other objects lie there."""
        if not hulls:
            return self
        covered, weights = Residual.__new__(Residual), np.ones_like(self.in_image)
        for hull in hulls:
            corners = project(np.linalg.inv(self.frame), hull).clip(-_FAR, _FAR)
            cv2.fillPoly(weights, [np.rint(corners).astype(np.int32)], SETTINGS.neighbour_weight)
        vars(covered).update({name: vars(self)[name] for name in ("reference", "pose", "frame", "pixels")})
        covered.in_image = self.in_image * weights
        return covered

    @cached_property
    def brightness(self) -> Array:
        return self.pixels[..., 0] if self.pixels.shape[2] == 1 else luminance(self.pixels[..., :3])

    @cached_property
    def layers(self) -> list[Gradients]:
        """The layers that any copy must show. A plain object's shading is the lamp's, and is left out."""
        if self.reference.is_outline_only:
            return [self.outline]
        return [self.texture] if self.reference.is_whole else [self.texture, self.outline]

    @cached_property
    def energies(self) -> Array:
        """Three planes: the squared gradients of the example, those of the image, and their scalar products."""
        energies = np.zeros((3, *self.in_image.shape), np.float32)
        for expected, seen, weights, _ in self.layers:
            _add_energies(expected, seen, weights, energies)
        return energies

    @cached_property
    def fields(self) -> Array:
        """The weighted gradients of all that the example has, and then the image's: (height, width, 4).

        A faint relief is among them, since it may be all that tells the example from a rival.
        """
        layers = [self.texture] if self.reference.is_textured else []
        layers += [] if self.reference.is_whole else [self.outline]
        fields = np.zeros((*self.in_image.shape, 2), np.complex64)
        for expected, seen, weights, _ in layers:
            fields += np.dstack([expected, seen]) * np.sqrt(weights)[..., None]
        return fields.view(np.float32)

    @cached_property
    def texture(self) -> Gradients:
        layer = self.reference.texture
        weights = layer.weights * self.in_image
        means, covariance = moments(layer.values, self.pixels, weights)
        mix, of_channels = covariance[0, 1:], covariance[1:, 1:]
        if len(mix) > 1:  # The mix of the channels that is most like the example, by ridge regression.
            mix = np.linalg.solve(of_channels + (SETTINGS.ridge * of_channels.trace() + 1e-3) * np.eye(len(mix)), mix)
        mix = mix / (np.sqrt(mix @ mix) + 1e-12)
        seen = cv2.transform(self.pixels, np.append(mix, -mix @ means[1:])[None])
        if (ink := self.reference.ink) is not None:
            # The line that fits the image to the example tells its ink from its ground too.
            means, covariance = moments(ink, seen, weights)
            slope = float(covariance[0, 1] / (covariance[0, 0] + 1e-9))
            seen_ink = float(means[0]) + seen / (slope + 1e-9)
            layer = layer._replace(weights=layer.weights * _off_neighbours(ink, seen_ink))
        return self._compared(layer, seen)

    @cached_property
    def outline(self) -> Gradients:
        layer = self.reference.outline
        weights = layer.weights * _off_neighbours(layer.values, self.opacity)
        return self._compared(layer._replace(weights=weights), self.opacity)

    @cached_property
    def opacity(self) -> Array:
        """How near each pixel of the image is to the object's own colour, from 0 to 1. Clutter drops out of this."""
        reference, core = self.reference, self.reference.core * (self.in_image + np.float32(1e-6))
        if reference.is_outline_only:
            own = np.tensordot(core, self.pixels, 2) / core.sum()
        else:
            sums = blur(np.dstack([self.pixels * core[..., None], core]), SETTINGS.own_colour_reach)
            own = sums[..., :-1] / sums[..., -1:]
        apart = self.pixels - own
        distance = np.sqrt(np.einsum("yxc,yxc->yx", apart, apart))
        around = np.sort(distance[reference.surround])
        contrast = float(around[int(SETTINGS.clear_contrast * len(around))]) if len(around) else 0.0
        return without_gloss(1 - distance / np.float32(contrast + 1))

    def _compared(self, layer: Layer, seen: Array) -> Gradients:
        weights, expected = packed(layer.weights * self.in_image), layer.values
        area = float(weights.sum())
        wider = edge_width(seen, weights) - layer.edge_width
        sigma = min(abs(wider) ** 0.5, SETTINGS.most_blur, SETTINGS.most_blur_share * area**0.5)
        if sigma > SETTINGS.least_blur:
            blurred = blur(expected if wider > 0 else seen, sigma, repeat_border=True)
            expected, seen = (blurred, seen) if wider > 0 else (expected, blurred)
        expected, seen = gradient(expected), gradient(seen)
        for each in (expected, seen):
            _soften(each, SETTINGS.softness**2 * total_energy(each, weights) / (area + 1e-6) + 1e-6)
        _leave_out_ruled_lines(expected, seen, weights)
        return Gradients(expected, seen, weights, sigma * (wider > 0))


@kernel
def _soften(gradients: Array, knee: float) -> None:
    """Bring the gradients whose energy is well above the ``knee`` to about unit length, in place."""
    for y in range(len(gradients)):
        for x in range(gradients.shape[1]):
            across, down = gradients[y, x].real, gradients[y, x].imag
            gain = np.float32(1) / np.sqrt(across * across + down * down + np.float32(knee))
            gradients[y, x] = complex(gain * across, gain * down)


@kernel
def _add_energies(expected: Array, seen: Array, weights: Array, energies: Array) -> None:
    for y in range(len(weights)):
        for x in range(weights.shape[1]):
            own, other, weight = expected[y, x], seen[y, x], weights[y, x]
            energies[0, y, x] += weight * (own.real * own.real + own.imag * own.imag)
            energies[1, y, x] += weight * (other.real * other.real + other.imag * other.imag)
            energies[2, y, x] += weight * (own.real * other.real + own.imag * other.imag)


def _off_neighbours(expected: Array, seen: Array) -> Array:
    """Weights that discount whatever reaches in from outside the map with the object's own colour, from two opacities.

    That is a part which touches this one, or a wire or a stem. It hides the outline, but nothing of the object is lost.
    """
    count, parts = cv2.connectedComponents(((seen > 0.5) & (expected < SETTINGS.clear_of_object)).view(np.uint8))
    is_neighbour = np.zeros(count, np.uint8)
    is_neighbour[rim(parts)], is_neighbour[0] = 1, 0
    if is_neighbour[rim(parts)].mean() > SETTINGS.most_touched:  # Then it is the background that has that colour.
        return np.ones_like(expected)
    return 1 - np.float32(1 - SETTINGS.neighbour_weight) * cv2.dilate(is_neighbour[parts], _EDGE_WIDTH)


@kernel
def _leave_out_ruled_lines(expected: Array, seen: Array, weights: Array) -> None:
    """Lower the weights of the image's lines which cross the whole map, and so run on past the object.

    They are staves, wires and the rules of a table. Where the example has that edge too, it still counts.
    """
    (height, width), (low, high) = weights.shape, SETTINGS.ruled_line
    rows, columns = np.zeros(height, np.float32), np.zeros(width, np.float32)
    for y in range(height):
        for x in range(width):
            rows[y] += seen[y, x].imag - expected[y, x].imag
            columns[x] += seen[y, x].real - expected[y, x].real
    for y in range(height):
        for x in range(width):
            line = max(abs(rows[y]) / width, abs(columns[x]) / height)
            weights[y, x] *= min(max((high - line) / (high - low), 0.0), 1.0)


def _in_image(frame: Array, shape: tuple[int, int], image_shape: tuple[int, ...]) -> Array:
    """Return 1 for each pixel of the map that lies in the image, and otherwise 0."""

    (a, b, c), (d, e, f), (g, h, i) = frame.tolist()

    def is_in(x: Any, y: Any) -> Any:
        depth = g * x + h * y + i + 1e-30
        u, v = (a * x + b * y + c) / depth, (d * x + e * y + f) / depth
        return (u > -0.5) & (u < image_shape[1] - 0.5) & (v > -0.5) & (v < image_shape[0] - 0.5)

    if all(is_in(x, y) for x in (0, shape[1]) for y in (0, shape[0])):
        return np.ones(shape, np.float32)
    return cv2.erode(is_in(*np.indices(shape)[::-1]).astype(np.float32), None)
