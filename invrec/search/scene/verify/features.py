"""The named features of a candidate, on which the table of weights decides, and any calibration after it.

``docs/calibration.md`` defines those that a calibration reads. The table also weighs a `constant`, and these:

- `good_likeness` is `likeness` in the best quarter of the patches, and `best_likeness` the logarithm of that
  correlation. `any_likeness` is the correlation of the whole. For the last two, a relief's texture may stand in.
- `texture_score` is the correlation of the texture's directions, and `telling_correlation` the correlation where the
  example differs from the nearest other one. `shift_margin` is a fit's margin over itself, shifted.
- `unexplained` is how far the worst patch's difference exceeds that of the good ones, for print on a screen or a scan.
  `is_altered_copy` says the same of an icon on another background, as `exact.py` tests it.
- `clutter` is how far the evidence of many poor fits on paper exceeds what is usual in photographs.
- `inverted` is how far light and dark are exchanged, and `blends_in` how far a plain object's colour runs on round it.
- `outline_missing` is the outline's share of a printed object's edges, as far as the image shows nothing of it.
- `pixels`, `edge_pixels` and `smallness` are the logarithms of its side, of its edges' area, and of the least size for
  its example over its own. `detail_merged` is how much of the example's detail has merged in a tiny fit.
- `own_pose` says whether it has its example's size and rotation, and `colour_at_own_size` is `colour_likeness` at that
  size. `stretch_of_silhouette` is `stretch` for an example without marks.
- `print_on_paper` and `print_on_screen` are the shares of its place that are as bright as paper and as flat as a
  screen, for an example with marks.
- `has_marks` and `is_whole` say whether the example is more than a silhouette, and whether it is a whole image.
  `known_size` and `occlusion` say whether the options `scale_range` and `occlusion` are set.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache, partial
from math import exp, log
from typing import NamedTuple

import numpy as np

from invrec.base.samples import rim
from invrec.geometry.boxes import size_of
from invrec.geometry.matrices import Array, determinant, linear_at_origin, rotation_of, stretches
from invrec.search.scene.candidates import Candidate
from invrec.search.scene.planes import packed, total_energy
from invrec.search.scene.reference import Reference
from invrec.search.scene.scene import Scene
from invrec.search.scene.verify.colours import cast_of, colour_correlation_in, ground_in, other_hue_in, polarity_in
from invrec.search.scene.verify.differences import differences_in
from invrec.search.scene.verify.exact import Exactness, exactness_of
from invrec.search.scene.verify.residual import Residual
from invrec.search.views_allowed import off_zoom


class Settings(NamedTuple):
    residuals_kept: int = 24  # The hypotheses of a few places, of up to 1 MB each.
    most_evidence: float = 3.0  # Logarithm of the evidence over chance's, beyond which it says no more.
    # Resampling alone leaves this much of a correlation, and of a patch's energy, unexplained:
    least_mismatch: float = 0.01
    least_patch: float = 0.03
    own_size: float = 0.1  # Logarithm of a scale or a stretch, at which a pose has mostly ceased to be the example's.
    own_rotation: float = 6.0  # Degrees of rotation, likewise.
    unrelated: float = 0.05  # The correlation below which two images are simply unrelated.
    enough_edges: float = 400.0  # With so many pixels on its edges an object is no speck, whatever has merged.
    merging_scales: tuple[float, float] = (0.55, 0.78)  # Detail counts as merged at the first, and never at a zoom.
    # Share of a page's corners that must be in place. Pages that share only a layout or a frame have far fewer:
    page_corners: float = 0.67
    screen: float = 0.4  # Share of a map that is quite flat where a program drew it. A camera's noise leaves none.
    some_outline: float = 0.3  # Share of an outline that even a white card shows on a white table.
    all_in_image: float = 0.9  # Share of a copy that must lie in the image. What the border leaves may be a bare line.


SETTINGS = Settings()

Features = dict[str, float]

_SAME_LIGHT = {"other_hue": 0.0, "inverted": 0.0}


def likeness_in(
    residual: Residual, linear: Array, *, has_marks: bool, is_one_scale: bool, is_one_view: bool
) -> Features:
    """How the image differs from the example. ``linear`` goes from the example's pixels to the image's.

    The others are as `Examples.has_marks` and `ViewsAllowed` give them.
    """
    found, (longer, shorter) = differences_in(residual), map(float, stretches(linear))
    scale, stretch = abs(log(longer * shorter)) / 2, log(longer / shorter)
    own_size = exp(-(scale**2 + stretch**2) / SETTINGS.own_size**2)
    upright = exp(-((float(rotation_of(linear)) / SETTINGS.own_rotation) ** 2)) * bool(determinant(linear) > 0)
    at_usual_zoom = exp(-(float(off_zoom((longer * shorter) ** 0.5)) ** 2 + stretch**2) / SETTINGS.own_size**2)
    own_pose, is_as_drawn = own_size * upright, upright * at_usual_zoom > 0.5
    colour_likeness = _likeness(colour_correlation_in(residual))
    good_likeness, worst_patch = _likeness(found.good_correlation), log(found.worst_patch + SETTINGS.least_patch)
    added_inside, is_cut_out_print = log(found.added_inside + SETTINGS.least_patch), len(residual.layers) > 1
    paper, flat = ground_in(residual, found.is_covered) if has_marks else (0.0, 0.0)
    # A flat ground has no noise, even where another caption fills most of the patches and so spoils the good ones.
    cleanness = good_likeness + flat * (_likeness(1) - good_likeness)
    # On a screen or a scan, print on an even ground can differ only by noise, which the good patches show too.
    # A part under a camera may be damaged.
    is_on_screen = flat > SETTINGS.screen
    if has_marks and residual.reference.ink is not None and (is_one_view or (is_one_scale and is_on_screen)):
        unexplained = own_pose * (worst_patch + cleanness)
    else:  # Nor can anything have been added within an icon's or a button's own outline, at any usual zoom.
        unexplained = (is_cut_out_print and is_as_drawn and is_on_screen) * (added_inside + cleanness)
    opacity = residual.reference.opacity
    in_image = float(np.vdot(residual.in_image > 0, opacity) / opacity.sum())
    is_in_image = np.vdot(residual.in_image, opacity) > SETTINGS.all_in_image * opacity.sum()
    exactness = exactness_of(residual, found) if is_as_drawn and is_in_image else Exactness()
    return {
        "map_correlation": found.correlation,
        "likeness": _likeness(found.correlation),
        "good_likeness": good_likeness,
        "colour_likeness": colour_likeness,
        "colour_at_own_size": own_size * colour_likeness,
        "unexplained": unexplained,
        "worst_lost": log(found.worst_lost + SETTINGS.least_patch),
        "lost_inside": log(found.lost_inside + SETTINGS.least_mismatch),
        "added_inside": added_inside,
        "pixels": log(found.area) / 2,
        "edge_pixels": log(found.edge_area + 1),
        "has_marks": has_marks,
        "is_whole": residual.reference.is_whole * in_image,
        "print_on_paper": paper,
        "print_on_screen": flat,
        "blends_in": float(rim(residual.opacity).mean()) if residual.reference.is_outline_only else 0.0,
        "outline_missing": _outline_missing(residual) if is_cut_out_print else 0.0,
        "own_pose": own_pose,
        **exactness._asdict(),
        "scale": scale,
        "stretch": stretch,
        "stretch_of_silhouette": 0.0 if has_marks else stretch,
    }


def _outline_missing(residual: Residual) -> float:
    """All of the outline counts, although the map would take a button's straight sides for ruled lines."""
    (expected, seen, _, _), texture = residual.outline, residual.texture
    weights = packed(residual.reference.outline.weights * residual.in_image)
    own = total_energy(expected, weights) + 1e-6
    shown = float(np.vdot(expected * weights, seen).real) / own
    share = own / (own + total_energy(texture.expected, texture.weights))
    return share * min(max(1 - shown / SETTINGS.some_outline, 0), 1)


def _likeness(correlation: float) -> float:
    """Return the log mismatch, negated. It grows by about 0.7 each time that the mismatch is halved."""
    return -log(1 - min(correlation, 1) + SETTINGS.least_mismatch)


def light_in(residual: Residual, cast: Array | None, same_colour: bool, same_polarity: bool) -> Features:
    """How its colours differ. Those differences that the options allow count as none."""
    return {
        "other_hue": other_hue_in(residual, cast) if same_colour else 0.0,
        "inverted": max(-polarity_in(residual), 0) if same_polarity else 0.0,
    }


class Lesson(NamedTuple):
    """What the sure copies in one image show of a template."""

    reference: Reference
    linear: Array
    """The 2 x 2 part of their usual pose."""
    n_copies: int


class Verifier:
    """Measures the candidates of one scene."""

    def __init__(self, scene: Scene, lessons: Mapping[int, Lesson] = {}) -> None:
        """A template that has a lesson is measured against that, as if its example had been cut from this image."""
        self.scene, self.lessons = scene, lessons
        # A cache round a method would make a cycle, and keep a large image until the garbage collector ran.
        self._residual = lru_cache(SETTINGS.residuals_kept)(partial(_compare, scene, lessons))
        self._of_maps: dict[tuple[object, ...], Features] = {}

    def residual(self, template: int, pose: Array) -> Residual:
        """A cutout that may be only a piece of its object is compared as the whole crop."""
        if self.scene.gallery.is_piece[template]:
            template, pose = template + 1, self.scene.gallery.pose_as(template, pose, template + 1)
        return self._residual(template, pose.tobytes())

    def residual_of(self, candidate: Candidate) -> Residual:
        """A bent candidate is compared in its straightened image."""
        if (bend := candidate.bend) is None or bend.straight is None:
            return self.residual(candidate.template, candidate.pose)
        residual = Verifier(bend.scene).residual_of(bend.straight)
        residual.frame = bend.to_scene @ residual.frame
        return residual

    def light(self, template: int, residual: Residual) -> Features:
        conditions, gallery = self.scene.conditions, self.scene.gallery
        packed = gallery.packed(template)
        return light_in(residual, self._cast, conditions.same_colour, conditions.keeps_polarity_of(packed))

    def features(self, candidate: Candidate, chance: float, over: Sequence[Candidate] = ()) -> Features:
        """The objects ``over`` it explain the differences where they lie."""
        scene, gallery, template = self.scene, self.scene.gallery, candidate.template
        lesson = self.lessons.get(template)
        if (key := (template, candidate.pose.tobytes(), *(each.hull.tobytes() for each in over))) not in self._of_maps:
            residual = self.residual_of(candidate).covered_by([each.hull for each in over])
            linear = linear_at_origin(candidate.pose) / gallery.radii[template]
            if lesson:
                linear = linear @ np.linalg.inv(lesson.linear / gallery.radii[template])
            facts = {
                "has_marks": gallery.has_marks(template),
                "is_one_scale": gallery.allowed.is_one_scale,
                "is_one_view": gallery.allowed.is_one_view or lesson is not None,
            }
            self._of_maps[key] = own = likeness_in(residual, linear, **facts)
            # The background's hue and brightness say nothing against an object that has its own.
            own |= _SAME_LIGHT if own["has_other_ground"] else self.light(template, residual)
            if gallery.is_crop[template] and gallery.is_masked_picture[template]:  # Such a mask may be loose.
                own["outline_missing"] = 0.0
            merged = max(log(gallery.edge_length(template) / residual.reference.edge_length), 0)
            merged *= float(np.interp(candidate.radius / gallery.radii[template], SETTINGS.merging_scales, (1, 0)))
            own["detail_merged"] = merged * max(log(SETTINGS.enough_edges) - own["edge_pixels"], 0)
            if own["is_copy"] and gallery.is_crop[template] and not residual.reference.is_whole:
                # A stroke of a symbol may be an exact piece of another, but the ground round it is not.
                uncut = self.residual(template + 1, gallery.pose_as(template, candidate.pose, template + 1))
                own["is_copy"] = likeness_in(uncut, linear, **facts)["is_copy"]
        if lesson:  # Each sure copy makes another one likelier.
            chance = max(chance - log(lesson.n_copies), 1)
        # A relief under another lamp correlates only by its texture, but a plain part must have its outline.
        of_map, by_texture = self._of_maps[key], 0.0 if gallery.is_outline_only[template] else candidate.texture_score
        return of_map | {
            "is_copy": of_map["is_copy"] or (candidate.corners_placed or 0) > SETTINGS.page_corners,
            "evidence": min(log(max(candidate.evidence / chance, 0.01)), SETTINGS.most_evidence),
            "any_likeness": max(of_map["map_correlation"], by_texture),
            "best_likeness": log(max(1 - exp(-of_map["good_likeness"]), by_texture, SETTINGS.unrelated)),
            "known_size": gallery.allowed.scale_range is not None or lesson is not None,
            "occlusion": scene.occlusion,
            "smallness": max(log(gallery.least_size(template) / (size_of(candidate.hull) + 1e-9)), -1),
            "distinctness": min(max(candidate.distinctness, 0), 1),
            "telling_correlation": max(candidate.telling_correlation, 0),
            "texture_score": candidate.texture_score,
        }

    @cached_property
    def _cast(self) -> Array | None:
        return cast_of(self.scene.image)


def _compare(scene: Scene, lessons: Mapping[int, Lesson], template: int, pose_bytes: bytes) -> Residual:
    pose = np.frombuffer(pose_bytes).reshape(3, 3)
    reference = lessons[template].reference if template in lessons else scene.gallery.reference(template, pose)
    return Residual(reference, scene.image, scene.white, pose)
