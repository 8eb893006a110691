"""One object on its way through a video (Section 4A).

Its velocity and the optical flow only say where to look. The pose comes from the example, so it cannot drift.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from invrec.foreground.query import Query
from invrec.geometry.groups import Similarity
from invrec.geometry.matrices import Array, project
from invrec.search.base import Follower, Lead
from invrec.search.result import MAX_UNKNOWN_SCORE, Match, Verdict, moved
from invrec.search.tracking.motion import Flow, Velocity, optical_flow


class Settings(NamedTuple):
    # Frames for which the flow alone may hold an object, as in a blur; after that it would drift:
    most_carried: int = 10
    # If the score falls below this share of that at the last search, another object may have taken the place.
    worse: float = 0.8
    sure_of_own_velocity: int = 3  # The velocity is smoothed once the object has been seen in this many frames.


SETTINGS = Settings()


@dataclass(eq=False)
class Track:
    verdict: Verdict
    """The verdict is from the last frame in which the object was seen."""
    number: int | None = None
    velocity: Velocity = field(default_factory=Velocity)
    age: int = 1
    """The object has been seen in this many frames."""
    missed: int = 0
    """Frames since then."""
    carried: int = 0
    """Frames for which only the optical flow has held it."""
    last_sure: Match | None = None
    """This match is from the last frame in which enough was seen to fix the pose."""
    searched_score: float | None = None
    """This is its best score since a search last looked."""

    @property
    def match(self) -> Match:
        assert self.verdict.match is not None
        return self.verdict.match

    @property
    def has_worsened(self) -> bool:
        return self.missed > 0 or self.verdict.score < SETTINGS.worse * (self.searched_score or 0)

    @property
    def motion(self) -> Array:
        """The motion to where its velocity puts it in the next frame."""
        return self.velocity.motion(self.match.centre, self.missed + 1)

    def look(self, follower: Follower, before: Array | None, query: Query) -> Verdict | None:
        """The object in the next frame. Without the frame ``before``, it is sought only where its velocity puts it."""
        motion, flow, seen = self.motion, None, self.match._seen
        if before is not None and seen and not self.missed:
            may_stretch = not isinstance(self.match._known_warp().group, Similarity)
            flow = optical_flow(before, query.image, seen[0][seen[1]], motion, may_stretch)
        # What was lost tends to come back where it went: round the frame's edge, or from under a hand.
        others = [flow.motion] if flow else [self._way_back()] if self.missed and before is not None else []
        lead = Lead(
            self.match,
            np.array([*others, motion]),
            before is not None,
            was_lost=self.missed > 0,
            is_alone=self.number is None,
        )
        verdict = follower.follow(query, lead)
        if len(verdict.classes):
            return self._with_rivals(verdict)
        return self._carried(flow) if flow and self.carried < SETTINGS.most_carried and follower.trusts_flow else None

    def advance(self, verdict: Verdict | None) -> None:
        """Move on to the next frame, with what is seen there."""
        if verdict is None or verdict.match is None:
            self.missed += 1
            return
        if verdict.match.example == self.match.example:
            velocity = Velocity.between(self.match, verdict.match, self.missed + 1)
            self.velocity = self.velocity.blended(velocity) if self.age >= SETTINGS.sure_of_own_velocity else velocity
        if self.verdict.is_convincing:
            self.last_sure = self.match
        self.carried = self.carried + 1 if verdict.source == "flow" else 0
        self.verdict, self.age, self.missed = verdict, self.age + 1, 0

    def _way_back(self) -> Array:
        sure = self.last_sure
        if sure is None or sure.example != self.match.example or self.verdict.is_convincing:
            return np.eye(3)
        assert sure.pose is not None and self.match.pose is not None
        return sure.pose @ np.linalg.inv(self.match.pose)

    def _with_rivals(self, verdict: Verdict) -> Verdict:
        """Only its own example was fitted, which says nothing new about the other classes."""
        last = self.verdict
        return replace(verdict, classes=last.classes, odds=last.odds, scores=last.scores / last.score * verdict.score)

    def _carried(self, flow: Flow) -> Verdict:
        match = replace(moved(self.match, flow.motion), doubtful=True, converged=False)
        match = replace(match, _seen=(flow.points, np.ones(len(flow.points), bool)))
        return replace(self.verdict, match=match, source="flow").scoring(0, MAX_UNKNOWN_SCORE)


def hull_in_image(match: Match, motion: Array | None = None) -> Array:
    assert match.pose is not None and match._hull is not None
    return project(match.pose if motion is None else motion @ match.pose, match._hull)
