"""Which examples of a `Catalogue` an image may show, and where. Only those are then described in full.

A quadrilateral is straightened and looked up by its thumbnail. Keypoints find what is partly hidden or has no outline.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.geometry.matrices import (
    FLIP,
    Array,
    affine,
    linear_at_origin,
    rotation_matrix,
    scale_of,
    zoom,
)
from invrec.search.rows import best_of_each
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.propose import inverted_file, thumbnails
from invrec.search.scene.propose.base import Area
from invrec.search.scene.propose.catalogue import Catalogue
from invrec.search.scene.propose.keypoints import distinctive, keypoints_in, poses_of_matches
from invrec.search.scene.propose.quadrilaterals import quadrilaterals
from invrec.search.scene.pyramid import Pyramid
from invrec.search.views_allowed import ViewsAllowed


class Settings(NamedTuple):
    least_similarity: float = 0.5  # A thumbnail needs this similarity. The same card has about 0.8.
    rotation_slack: float = (
        12.0  # A proposal may pass max_rotation by this many degrees, since fitting may bring it back.
    )
    pixel_share: float = 0.4  # Keypoints are found in an image that is reduced to this share of its pixels.
    candidates: int = 8  # Each keypoint looks up this many neighbours.
    least_matches: int = 3  # This many keypoints must agree on a pose, and they then fix it.
    sure_matches: int = 7  # Chance does not bring this many keypoints together.
    most_unsure: int = 4  # At most this many poses with fewer matches are proposed.
    each_place: int = 2  # Thumbnails and keypoints each propose this many examples at one place.
    place: float = 0.5  # Proposals within this many radii lie at one place.
    look_alikes: int = 5  # This many look-alikes are put beside a fit, to be told from it.


SETTINGS = Settings()

# A quadrilateral is tried at these sizes, since its line may be the inner side of a card's border.
_BORDERS = np.array([1.0, 1.08])
_QUARTERS = range(4)


class Shortlist:
    """In its candidates, ``template`` is the number of an example."""

    def __init__(self, catalogue: Catalogue, allowed: ViewsAllowed) -> None:
        assert catalogue.objects and catalogue.keypoints and catalogue.vocabulary and catalogue.starts is not None
        self._objects, self._keypoints, self._allowed = catalogue.objects, catalogue.keypoints, allowed
        self._vocabulary, self._starts = catalogue.vocabulary, catalogue.starts
        self._flips = np.array([np.eye(3), FLIP][: 1 + allowed.mirror])

    def propose(self, area: Area) -> Candidates:
        size = np.array([area.pyramid.width, area.pyramid.height])
        whole = affine(np.diag(size / 2), (size - 1) / 2)[None]  # A scan holds its card and nothing else.
        frames = np.concatenate([whole, *map(quadrilaterals, area.lines)])[:, None] @ zoom(_BORDERS)
        found = self._looked_up(area.pyramid, frames.reshape(-1, 3, 3), _QUARTERS, 1), self._by_keypoints(area)
        once = (each[best_of_each(each.places(SETTINGS.place) + each.template, -each.quick_score)] for each in found)
        return Candidates.joined(
            [each[best_of_each(each.places(SETTINGS.place), -each.quick_score, SETTINGS.each_place)] for each in once]
        )

    def look_alikes(self, pyramid: Pyramid, fits: Candidates) -> Candidates:
        """The examples that are most like the image where others have been fitted."""
        squares = self._objects["square"][self._rows_of(fits.template)]
        found = self._looked_up(pyramid, fits.pose @ squares, _QUARTERS[::2], SETTINGS.look_alikes)
        return found[best_of_each(found.places(SETTINGS.place), -found.quick_score, SETTINGS.look_alikes)]

    def _rows_of(self, examples: Array) -> Array:
        return self._objects["example"].searchsorted(examples).clip(0, len(self._objects["example"]) - 1)

    def _looked_up(self, pyramid: Pyramid, frames: Array, quarters: range, count: int) -> Candidates:
        """The best ``count`` examples for each frame of a square, at each of these quarter turns."""
        if not len(frames):
            return Candidates.none()
        seen = np.vstack([self._descriptors(thumbnails.thumbnail_in(pyramid, frame), quarters) for frame in frames])
        rows, similarities = thumbnails.most_similar(seen, self._objects["descriptor"], count)
        frames = (
            frames[:, None, None] @ rotation_matrix(np.pi / 2 * np.array(quarters))[:, None] @ self._flips
        ).reshape(-1, 3, 3)
        which, ranks = np.nonzero(similarities > SETTINGS.least_similarity)
        rows, quick_scores = rows[which, ranks], similarities[which, ranks].astype(float)
        poses = frames[which] @ np.linalg.inv(self._objects["square"][rows].astype(float))
        return self._allowed_of(
            Candidates.of(self._objects["example"][rows], poses / poses[:, 2:, 2:], quick_scores=quick_scores)
        )

    def _descriptors(self, thumbnail: Array, quarters: range) -> Array:
        """Describe a thumbnail at each rotation and flip, which only reorder its pixels."""
        rotated = (np.rot90(thumbnail, quarter) for quarter in quarters)
        views = [view for each in rotated for view in (each, each[:, ::-1])[: len(self._flips)]]
        return thumbnails.descriptors_of(np.array(views))

    def _by_keypoints(self, area: Area) -> Candidates:
        found = [Candidates.none()]
        for is_mirrored in range(len(self._flips)):
            seen = keypoints_in(area, SETTINGS.pixel_share, is_mirrored=bool(is_mirrored))
            nearest = inverted_file.nearest(
                self._vocabulary, self._keypoints["code"], self._starts, seen.descriptors, SETTINGS.candidates
            )
            rows, entries = distinctive(*nearest)
            x, y, cos, sin = self._keypoints["frame"][entries].astype(float).T
            owners = self._keypoints["example"][entries]
            known = affine(np.moveaxis(np.array([[cos, -sin], [sin, cos]]), 2, 0), np.c_[x, y])
            is_sound = (self._objects["example"][self._rows_of(owners)] == owners) & (np.hypot(cos, sin) > 0)
            found.append(
                poses_of_matches(seen.frames[rows[is_sound]], known[is_sound], owners[is_sound], self._allowed)
            )
        proposals = Candidates.joined(found)
        proposals = self._allowed_of(proposals[proposals.quick_score >= SETTINGS.least_matches])
        proposals = proposals[np.argsort(-proposals.quick_score, kind="stable")]
        return proposals[: np.count_nonzero(proposals.quick_score >= SETTINGS.sure_matches) + SETTINGS.most_unsure]

    def _allowed_of(self, proposals: Candidates) -> Candidates:
        linear = linear_at_origin(proposals.pose)
        scales = scale_of(linear) / self._objects["radius"][self._rows_of(proposals.template)]
        proposals = proposals[self._allowed.admits(linear, SETTINGS.rotation_slack, scales)]
        return replace(proposals, pose=self._allowed.nearest(proposals.pose))
