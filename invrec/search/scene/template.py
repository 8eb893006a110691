"""What an example looks like, at each size that it may be seen at."""

from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from invrec.foreground.cutout import Cutout
from invrec.geometry.matrices import Array, local_linear, scale_of, window
from invrec.geometry.sampling import blur, derivatives, filled_from_nearest, resample, warp
from invrec.search.scene.channels import SMOOTHING, channels_of
from invrec.search.scene.rules import ruled_lines
from invrec.search.view import unit_frame


class Settings(NamedTuple):
    margin: int = 6  # A rendering has a margin of this many pixels, so that its outline has room for its gradients.
    # A pixel with this coverage is no hole. Ink that is paler than the rest still has as much.
    surely_no_hole: float = 0.2
    # Two outlines half agree when they are this share of the radius apart, since a coin shows its thickness.
    outline_tolerance: float = 0.03
    judging_radius: float = 64.0  # The texture is weighed against the outline at this radius in pixels.
    # Energy of the edges inside over that of the outline's, below which a part is plain:
    most_texture_if_plain: float = 0.2
    least_texture: float = 0.01  # Below this ratio of the same energies, there is only noise inside.
    solid: float = 0.9  # A pixel is clear of the outline from this opacity, after smoothing.
    covered: float = 0.95  # This is the same limit before smoothing.
    least_outline: float = 60.0  # An outline counts as at least this many grey levels, however faint the texture is.


SETTINGS = Settings()

_BESIDE_IGNORED = np.ones((5, 5), np.uint8)


class Template:
    """Unit coordinates keep the object's proportions, and put it within radius 1 of its centre."""

    def __init__(self, cutout: Cutout, *, is_crop: bool = False) -> None:
        """``is_crop`` says that its example has two readings: as a cutout, and as the whole image round that."""
        self.is_crop = is_crop
        self.cutout, self.unit = cutout, unit_frame(cutout.cover)
        self.radius = float(self.unit[0, 0])
        """The radius is in the cutout's pixels."""
        self.is_whole = cutout.taken == "whole"
        self.cover = cutout.cover * np.float32(1 / 255)
        if cutout.taken == "cut_out":  # Ink that nears the background's colour is still on the object.
            within = cv2.erode((self.cover > SETTINGS.surely_no_hole).view(np.uint8), np.ones((5, 5), np.uint8))
            self.cover = np.maximum(self.cover, within)

    @cached_property
    def channels(self) -> Array:
        """The cutout's `channels_of`. The inside runs on past the outline, which is an edge only in the opacity."""
        cover, shading = self.cover, self.cutout.shading()
        channels = np.zeros((*cover.shape, 4), np.float32)
        solid = cover > SETTINGS.covered
        if self.cutout.taken == "cut_out":  # Beside the outline, the background has bled in.
            solid = cv2.erode(solid.view(np.uint8), np.ones((3, 3), np.uint8)).view(bool)
        if solid.any() and (self.cutout.colour is not None or self.cutout.texture is not None):
            if self.cutout.colour is None:
                channels[..., 0] = 128 * shading / np.maximum(cover, 0.5)
            else:
                channels = channels_of(self.cutout.colour, (0, 255))
            channels = filled_from_nearest(channels, ~solid)
        channels[..., 3] = cover * self._outline_contrast(channels, solid)
        return channels

    @cached_property
    def optional(self) -> Array:
        """A mask, from 0 to 1, of what the example shows but a copy of its object need not."""
        optional = np.zeros(self.cover.shape, np.float32)
        x, y, width, height = cv2.boundingRect((self.cover > SETTINGS.covered).view(np.uint8))
        if self.is_crop and width:
            plane = self.channels[..., 0] if self.is_whole else self.cover
            optional[y : y + height, x : x + width] = ruled_lines(plane[y : y + height, x : x + width])
        return np.maximum(optional, self.ignored)

    @cached_property
    def ignored(self) -> Array:
        """The user's ignore mask, from 0 to 1, widened by the reach of an edge within it."""
        if self.cutout.ignored is None:
            return np.zeros(self.cover.shape, np.float32)
        return cv2.dilate(self.cutout.ignored, _BESIDE_IGNORED) * np.float32(1 / 255)

    @cached_property
    def is_outline_only(self) -> bool:
        """Whether the outline is most of what there is to see."""
        return self._texture_share < SETTINGS.most_texture_if_plain

    @property
    def is_textured(self) -> bool:
        """Whether there is anything inside, if only a faint relief."""
        return self._texture_share > SETTINGS.least_texture

    @cached_property
    def _texture_share(self) -> float:
        if self.is_whole:
            return np.inf
        channels = blur(self.rendered(min(self.radius, SETTINGS.judging_radius))[0], SMOOTHING, repeat_border=True)
        across, down = derivatives(channels)
        squared, inside = across**2 + down**2, channels[..., 3] > SETTINGS.solid * channels[..., 3].max()
        return float(squared[inside, :3].sum() / squared[..., 3].sum())

    def _outline_contrast(self, channels: Array, solid: Array) -> float:
        spread = float(np.linalg.norm(channels[solid].std(0))) if solid.any() else 0.0
        if self.cutout.taken != "cut_out":
            return max(2 * spread, 1.0) if self.is_whole else max(2 * spread, SETTINGS.least_outline)
        # The texture is in shares of the contrast, so beside the channels it tells the contrast in grey levels.
        shading = float(self.cutout.shading()[solid].std()) if solid.any() else 0.0
        return float(np.clip(channels[solid, 0].std() / shading, SETTINGS.least_outline, 255)) if shading > 0 else 128.0

    def outline_agreement(self, other: Cutout, pose: Array) -> float:
        """How well its silhouette is a cutout's, from 0 to 1. ``pose`` goes from unit coordinates to that image."""
        frame = np.linalg.solve(other.to_image, pose) @ np.linalg.inv(self.unit)
        own, seen = self.cover > 0.5, resample(other.cover, frame, self.cover.shape) > 127
        area = np.count_nonzero(other.cover > 127) / scale_of(local_linear(frame, self.unit[:2, 2])) ** 2
        between = np.count_nonzero(own) + area - 2 * np.count_nonzero(own & seen)
        length = np.count_nonzero(own > cv2.erode(own.view(np.uint8), None))
        return float(1 / (1 + (between / (length * self.radius * SETTINGS.outline_tolerance)) ** 4))

    def rendered(self, radius: float) -> tuple[Array, Array]:
        """The channels with the object at ``radius`` pixels, and the matrix from those pixels to unit coordinates."""
        scale = radius / self.radius
        height, width = (int(np.ceil(side * scale)) + 2 * SETTINGS.margin for side in self.cover.shape)
        to_cutout = np.array([[1, 0, -SETTINGS.margin], [0, 1, -SETTINGS.margin], [0, 0, scale]]) / scale
        return self._read(to_cutout, (height, width)), np.linalg.solve(self.unit, to_cutout)

    def required(self, to_unit: Array, shape: tuple[int, ...]) -> Array:
        """Return a weight mask for a rendering: 1 where a pixel must match, and 0 where it is ignored."""
        return 1 - warp(self.optional, self.unit @ to_unit, shape)

    def square(self, side: int, extent: float) -> Array:
        """The channels in the square that reaches ``extent`` from the centre."""
        return self._read(self.unit @ window(side, extent), (side, side))

    def _read(self, to_cutout: Array, shape: tuple[int, int]) -> Array:
        step = to_cutout[0, 0]
        # Where it is reduced, a pixel is the mean over its area, as a camera's is.
        source = blur(self.channels, 0.3 * np.sqrt(step**2 - 1), repeat_border=True) if step > 1.2 else self.channels
        flags = cv2.WARP_INVERSE_MAP | (cv2.INTER_CUBIC if step < 0.95 else cv2.INTER_LINEAR)
        return cv2.warpAffine(source, to_cutout[:2], shape[::-1], flags=flags, borderMode=cv2.BORDER_REPLICATE)
