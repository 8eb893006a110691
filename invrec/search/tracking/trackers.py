"""Frame by frame: follow what is known, and search when that is not enough."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import cv2
import numpy as np
from scipy.optimize import linear_sum_assignment

from invrec.foreground.query import Query
from invrec.geometry.boxes import size_of
from invrec.geometry.matrices import Array, project
from invrec.geometry.polygons import overlap
from invrec.geometry.sampling import shrink
from invrec.search.base import Follower
from invrec.search.result import Verdict
from invrec.search.tracking.motion import grey
from invrec.search.tracking.track import Track, hull_in_image


class Settings(NamedTuple):
    least_trusted: float = 0.5  # Below this score, `OneTracker` searches at every interval.
    same_place: float = 0.5  # A search's answer may be a followed object from this overlap of their hulls.
    same_pose: float = 0.85  # Two hulls are one object from this overlap.
    clearly_better: float = 0.1  # A search must outscore the followed pose by this much to replace it.
    most_missed: int = 30  # A hidden object keeps its number for this many frames.
    passing: int = 5  # It may be beneath another of its class for this many frames.
    reach: float = 1.5  # A lost object may turn up within this many of its sizes from where it is expected.
    watched_side: int = 320  # A frame is reduced to this many pixels a side, to see whether anything has changed.
    change: float = 0.06  # A reduced pixel has changed if it differs by this share of the frame's range.


SETTINGS = Settings()

SEARCH_INTERVAL = 4
"""Frames from one search for new objects to the next."""


class OneTracker:
    """Holds on to one object for as long as it is seen."""

    def __init__(self, follower: Follower, search: Callable[[Query], Verdict]) -> None:
        self._follower, self._search = follower, search
        self._track: Track | None = None
        self._before: Array | None = None
        """A copy of the last frame, since the caller may read the next into the same array."""
        self._unsearched = 0

    def step(self, query: Query) -> Verdict:
        track, before, self._before = self._track, self._before, query.image.copy()
        self._unsearched += 1
        if track:
            track.advance(track.look(self._follower, before, query))
            is_due = track.verdict.score < SETTINGS.least_trusted and self._unsearched >= SEARCH_INTERVAL
            if not (track.has_worsened or is_due):
                track.searched_score = max(track.searched_score or 0, track.verdict.score)
                return track.verdict
        found, self._unsearched = self._search(query), 0
        if track and not track.missed and not _displaces(found, track):
            track.searched_score = track.verdict.score
            return track.verdict
        if len(found.classes) and found.match and found.match.pose is not None and found.score > 0:
            is_guess = found.match.doubtful or found.score < SETTINGS.least_trusted
            # The followed object may only be hidden.
            if not (track and is_guess and track.missed in range(1, SETTINGS.most_missed)):
                self._track = Track(found, searched_score=found.score)
        return found


def _displaces(found: Verdict, track: Track) -> bool:
    """Whether a search's answer is better than what was followed. Another object that is in view too is not."""
    if found.match is None or found.match.pose is None or found.score <= track.verdict.score:
        return False
    if overlap(hull_in_image(found.match), hull_in_image(track.match)) > SETTINGS.same_place:
        return True
    return track.match.doubtful and not found.is_doubtful


class AllTracker:
    """Follows every object, and numbers them from 1."""

    def __init__(self, follower: Follower, search: Callable[[Query], list[Verdict]]) -> None:
        self._follower, self._search, self._numbers = follower, search, count(1)
        self._tracks: list[Track] = []
        self._before: Array | None = None
        self._searched: Array | None = None
        """The frame of the last search, reduced."""
        self._unsearched = SEARCH_INTERVAL

    def step(self, query: Query) -> list[Verdict]:
        """The objects that are seen, in the order of their numbers."""
        seen = self._followed(query)
        self._before, self._unsearched = query.image.copy(), self._unsearched + 1
        is_any_lost = any(verdict is None and not track.missed for track, verdict in seen.items())
        is_due = is_any_lost or self._unsearched >= SEARCH_INTERVAL
        searches = is_due and self._has_changed(query.image, seen)
        new = self._merged(seen, self._search(query)) if searches else []
        for track, verdict in seen.items():
            track.advance(verdict)
        self._tracks = [track for track in seen if _may_return(track, seen)]
        self._tracks += [Track(verdict, next(self._numbers)) for verdict in new]
        if searches:
            self._searched, self._unsearched = _watched(query.image)[0], 0
            for track in self._tracks:
                track.searched_score = 0 if track.missed else track.verdict.score
        return [
            replace(track.verdict, match=replace(track.match, track=track.number))
            for track in self._tracks
            if not track.missed
        ]

    def skip(self) -> None:
        """Time goes on through a frame that cannot be read."""
        for track in self._tracks:
            track.advance(None)

    def _followed(self, query: Query) -> dict[Track, Verdict | None]:
        """Where two tracks arrive at one object, it goes to the one that expected it there."""
        seen = {track: track.look(self._follower, self._before, query) for track in self._tracks}
        taken: list[Array] = []
        for track in sorted(seen, key=lambda each: (each.missed > 0, _surprise(each, seen[each]))):
            if _is_taken(seen[track], taken):
                again = track.look(self._follower, None, query)
                seen[track] = None if _is_taken(again, taken) else again
            if (verdict := seen[track]) and verdict.match:
                taken.append(hull_in_image(verdict.match))
        return seen

    def _has_changed(self, image: Array, seen: dict[Track, Verdict | None]) -> bool:
        """Under a fixed camera nothing new can have come, unless pixels have changed beside the objects or on them."""
        small, to_image = _watched(image)
        if self._searched is None or self._searched.shape != small.shape:
            return True
        changed = (np.abs(small - self._searched) > SETTINGS.change * np.ptp(self._searched)).view(np.uint8)
        for track, verdict in seen.items():
            if verdict and verdict.match and not track.has_worsened:
                hull = project(np.linalg.inv(to_image), hull_in_image(verdict.match))
                cv2.fillConvexPoly(changed, np.rint(hull.clip(-1e4, 1e4)).astype(np.int32), 0)
        return bool(changed.any())

    def _merged(self, seen: dict[Track, Verdict | None], found: list[Verdict]) -> list[Verdict]:
        """Bring ``seen`` up to date with a search. Returns the objects that are new."""
        tracks = list(seen)
        costs = np.array([[_cost(track, seen[track], each) for each in found] for track in tracks])
        costs = costs.reshape(len(tracks), len(found))
        pairs = {
            row: column for row, column in zip(*linear_sum_assignment(costs), strict=True) if costs[row, column] < 1
        }
        new = [each for column, each in enumerate(found) if column not in pairs.values()]
        for row, track in enumerate(tracks):
            followed = seen[track]
            if row in pairs:
                better = found[pairs[row]]
                if followed is None or better.score > followed.score + SETTINGS.clearly_better:
                    seen[track] = better
            elif followed and any(_covers(each, followed) for each in new):
                del seen[track]
        return new


def _watched(image: Array) -> tuple[Array, Array]:
    small, to_image = shrink(grey(image), SETTINGS.watched_side)
    return small.astype(np.float32), to_image


def _surprise(track: Track, verdict: Verdict | None) -> float:
    """How far it is from where its velocity put it, in its sizes."""
    if verdict is None or verdict.match is None:
        return np.inf
    expected = project(track.motion, track.match.centre[None])[0]
    return float(np.linalg.norm(verdict.match.centre - expected)) / (size_of(hull_in_image(track.match)) + 1e-9)


def _is_taken(verdict: Verdict | None, hulls: list[Array]) -> bool:
    if verdict is None or verdict.match is None:
        return False
    hull = hull_in_image(verdict.match)
    return any(overlap(hull, other) > SETTINGS.same_pose for other in hulls)


def _cost(track: Track, followed: Verdict | None, found: Verdict) -> float:
    """Return a cost that is under 1 if the two may be one object. A track that was followed has the first claim."""
    assert found.match is not None
    is_same_class = found.classes[0] == track.verdict.classes[0]
    if followed is None or followed.match is None:
        return min(0.5 + 0.5 * _surprise(track, found) / SETTINGS.reach, 1) if is_same_class else 1
    shared = overlap(hull_in_image(followed.match), hull_in_image(found.match))
    was_unsure = followed.is_doubtful and found.classes[0] in followed.classes
    return 1 - shared if shared > SETTINGS.same_place and (is_same_class or was_unsure) else 1


def _covers(found: Verdict, followed: Verdict) -> bool:
    """Whether another object lies in its place, as when a card is dealt onto the last."""
    assert found.match is not None and followed.match is not None
    shared = overlap(hull_in_image(found.match), hull_in_image(followed.match))
    return shared > SETTINGS.same_pose and found.score > followed.score


def _may_return(track: Track, tracks: Iterable[Track]) -> bool:
    """Once the next of its class has come to where an object was lost, as on a conveyor, that one is forgotten."""
    if not 0 < track.missed <= SETTINGS.most_missed:
        return not track.missed
    if track.missed < SETTINGS.passing:
        return True
    hull, rivals = hull_in_image(track.match), (each for each in tracks if not each.missed)
    return not any(
        each.verdict.classes[0] == track.verdict.classes[0]
        and overlap(hull, hull_in_image(each.match)) > SETTINGS.same_place
        for each in rivals
    )
