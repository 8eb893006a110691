"""Whether an image has the very pixels of an example, though they may lie on another background."""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.matrices import Array
from invrec.search.scene.verify.differences import Differences
from invrec.search.scene.verify.residual import Residual


class Settings(NamedTuple):
    correlation: float = 0.985  # That of the very pixels that were cut out, though both have been resampled.
    worst_patch: float = 0.3  # No patch of such a copy differs by this share of a full one, as a changed letter does.
    across_outline: float = 0.005  # Share of a plain copy's area that resampling moves across its outline.
    same_colour: float = 6.0  # Grey levels by which resampling and compression change an even colour.
    slack: float = 0.3  # Share of the range of the pixels round it by which a pixel may differ, for an inexact pose.
    least_middle: float = 0.6  # Share of the weight of a crop's middle that its object has.
    least_other_ground: float = 0.5  # Share of a crop's border that differs, where the background is another.
    least_outline: float = 0.97  # Share of the object's outline that is an edge in both pictures.
    least_mark: int = 9  # Pixels that a dot has after smoothing. Fewer may come from an inexact pose.
    drawn: float = 1.0  # Median difference in grey levels, which two photographs of an object always exceed.


SETTINGS = Settings()

_WIDE = np.ones((5, 5), np.uint8)


class Exactness(NamedTuple):
    is_copy: bool = False
    has_other_ground: bool = False
    """The object has the example's very colours, and what lies round it has others."""
    is_altered_copy: bool = False
    """A program drew the example's pixels, but with a mark among them, as an emblem is drawn on a folder."""


def exactness_of(residual: Residual, differences: Differences) -> Exactness:
    if differences.correlation > SETTINGS.correlation and differences.worst_patch < SETTINGS.worst_patch:
        return Exactness(True)
    if residual.reference.is_whole:
        return _on_other_ground(residual)
    return Exactness(residual.reference.is_outline_only and _has_same_silhouette(residual))


def _has_same_silhouette(residual: Residual) -> bool:
    """Whether a plain object's colour fills its example's mask and nothing more, whatever clutter lies behind it."""
    own = residual.reference.opacity
    differs = (np.abs(own - residual.opacity) > 0.5) & (residual.reference.outline.weights > 0)
    has_blot = (differs[1:, 1:] & differs[:-1, 1:] & differs[1:, :-1] & differs[:-1, :-1]).any()
    return bool(differs.sum() < SETTINGS.across_outline * own.sum() and not has_blot)


def _on_other_ground(residual: Residual) -> Exactness:
    """Whether a crop holds an icon that the image shows on another wallpaper.

    The pixels that are the same then form one piece, and both pictures have an edge all round it. The overlap
    of two different things has not, since each stretch of its outline belongs to only one of them.
    """
    reference, seen = residual.reference, np.ascontiguousarray(residual.pixels[..., :3])
    if (own := reference.colours) is None or seen.shape != own.shape:  # A grey example keeps no absolute levels.
        return Exactness()
    is_counted, error = reference.inside > 0.5, _largest(cv2.absdiff(own, seen))
    is_same = (error < SETTINGS.same_colour + SETTINGS.slack * _range_round(own, None)) & is_counted
    enough = SETTINGS.least_middle * reference.middle.sum()
    if np.vdot(is_same, reference.middle) <= enough or is_same[reference.border].mean() > SETTINGS.least_other_ground:
        return Exactness()
    pieces = cv2.connectedComponents(is_same.view(np.uint8), connectivity=4)[1]
    weights = np.bincount(pieces.ravel(), (reference.middle * is_same).ravel())
    if weights.max() <= enough:
        return Exactness()
    piece = (pieces == weights.argmax()).view(np.uint8)
    others = cv2.connectedComponents(1 - piece)[1]
    filled = (others != others[0, 0]).view(np.uint8)
    outline = (filled > cv2.erode(filled, None)) & ~reference.border
    is_edge = np.minimum(_range_round(own, _WIDE), _range_round(seen, _WIDE)) > SETTINGS.same_colour
    if is_edge[outline].mean() <= SETTINGS.least_outline:
        return Exactness()
    # Two wallpapers may agree round a place where they differ, so only a hole in the middle is surely a mark.
    holes = (filled > piece) & is_counted
    has_mark = np.count_nonzero(holes & (reference.taper == 1)) >= SETTINGS.least_mark
    return Exactness(not holes.any(), True, bool(has_mark and np.median(error[piece > 0]) < SETTINGS.drawn))


def _range_round(colours: Array, window: Array | None) -> Array:
    return _largest(cv2.morphologyEx(colours, cv2.MORPH_GRADIENT, window))


def _largest(channels: Array) -> Array:
    return np.maximum(np.maximum(channels[..., 0], channels[..., 1]), channels[..., 2])
