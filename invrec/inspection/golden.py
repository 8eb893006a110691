"""An example as the golden sample of an inspection: at its full detail, with some room round it."""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from invrec.foreground.cutout import Cutout, how_taken, split_uncut
from invrec.foreground.segmentation import filled
from invrec.geometry.matrices import Array, resized, scale_of, zoom
from invrec.geometry.sampling import filled_from_nearest, warp
from invrec.search.examples import Examples
from invrec.search.scene.channels import rgb_of
from invrec.search.scene.template import Template


class Settings(NamedTuple):
    margin: float = 0.12  # Share of the longer side that is looked at round an outline, for burrs and lumps.
    solid: float = 0.95  # Opacity from which a pixel is clear of the example's background.
    border: int = 3  # Pixels along a whole image's border that are not compared, since the background bleeds in.


SETTINGS = Settings()


@dataclass(frozen=True)
class GoldenSample:
    """Float32 planes of one shape."""

    picture: Array
    """(height, width, 1 or 3), in grey levels. It runs on past the outline, and is zero for a silhouette."""
    opacity: Array
    holes: Array
    """From 0 to 1: the background that the outline encloses."""
    counted: Array
    """1 where a difference counts, and 0 where it is ignored."""
    to_example: Array
    """From these pixels to those of the example's image."""
    has_outline: bool
    """Whether it is told from its background. Otherwise it is a whole image, whose border need not show."""
    faint_marks_contrast: float = 0.0
    """For a plain part with a few marks, the grey levels of its contrast to its background. For others it is 0."""

    @classmethod
    def of(cls, examples: Examples, number: int) -> "GoldenSample":
        cutout, detail = Cutout.unpack(*examples.extent(number), with_colour=True), examples.detail(number)
        # Between the pieces of a cutout may lie a part of the object that was too like the background.
        uncut = split_uncut(examples.packed[number])[1]
        if uncut and how_taken(uncut[0]) == "whole" and cv2.connectedComponents(cutout.cover // 128)[0] > 2:
            cutout = Cutout.unpack(*uncut, with_colour=True)
        template = Template(cutout)
        fineness = 1.0 if detail is None else float(scale_of(cutout.to_image) / scale_of(detail.to_image))
        margin = 0 if template.is_whole else round(SETTINGS.margin * max(cutout.cover.shape))
        shape = tuple(round(fineness * (side + 2 * margin)) for side in cutout.cover.shape)
        to_cutout = zoom(1 / fineness, np.full(2, (1 / fineness - 1) / 2 - margin))
        to_example, opacity = cutout.to_image @ to_cutout, warp(template.cover, to_cutout, shape)
        is_solid = opacity > SETTINGS.solid * opacity.max()
        if not template.is_textured:
            picture = np.zeros(shape, np.float32)
        elif detail is None:
            planes = template.channels[..., 0] if cutout.colour is None else rgb_of(template.channels[..., :3])
            picture = warp(planes.astype(np.float32), to_cutout, shape, repeat_border=True)
        else:
            to_detail = np.linalg.solve(detail.to_image, to_example)
            picture = warp(detail.picture, to_detail, shape, repeat_border=True).astype(np.float32)
            if not template.is_whole:
                picture = filled_from_nearest(picture, cv2.erode(is_solid.view(np.uint8), None) == 0)
        counted = (warp(template.ignored, to_cutout, shape) < 0.5).astype(np.float32)
        if template.is_whole:
            counted *= cv2.erode(is_solid.view(np.uint8), None, iterations=round(SETTINGS.border * fineness))
            opacity = np.ones_like(opacity)
        holes = (1 - opacity) * cv2.erode(filled((opacity > 0.5).view(np.uint8)), None)
        contrast = float(template.channels[..., 3].max()) * (template.is_outline_only and template.is_textured)
        return cls(np.atleast_3d(picture), opacity, holes, counted, to_example, not template.is_whole, contrast)

    def reduced(self, scale: float) -> "GoldenSample":
        """For an image that shows only ``scale`` pixels for each of these."""
        shape = tuple(max(round(scale * side), 8) for side in self.opacity.shape)
        picture, opacity, holes, counted = (
            cv2.resize(plane, shape[::-1], interpolation=cv2.INTER_AREA)
            for plane in (self.picture, self.opacity, self.holes, self.counted)
        )
        planes = np.atleast_3d(picture), opacity, holes, np.floor(counted + np.float32(0.01))
        to_example = self.to_example @ resized(self.opacity.shape, shape)
        return GoldenSample(*planes, to_example, self.has_outline, self.faint_marks_contrast)
