"""Which class lies at a place: by the places where look-alikes differ, or else by their edges; and by colour."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from invrec.foreground.palette import colour_nats, palette_at
from invrec.geometry.camera import tilt_of
from invrec.geometry.matrices import Array, local_linear, project, turn_of
from invrec.geometry.sampling import blur
from invrec.search.scene import appearance, look_alikes
from invrec.search.scene.evidence import score_of_print
from invrec.search.scene.findings import Answer, Finding, Rival
from invrec.search.scene.proposals import Proposals
from invrec.search.scene.verifier import Fits, Verifier

_SCREENED, _FROM_EDGES = 8, 3  # look-alikes and findings that enter a contest
_STAGES = ((20.0, 0.7, 4), (40.0, 0.7, 4))
"""The radius at which prints are aligned, the share of the best likeness that goes on, and how many at most."""
_FINEST = 40.0  # the radius at which they are compared in the end
_HOPELESS = 0.55  # of the best likeness, on the screen
_LEAST_LIKENESS = 0.25  # unrelated prints reach this at their best turn
_SAME_POSE = 0.12  # of the radius
_DIFFERENCE_BLUR = 0.03  # of the side
_SAME_PRINT = 0.03  # of the features' energy: with no more difference than this, two prints decide nothing
_MARGIN_NATS = 170.0  # for a unit of margin where two prints differ, times the squared likeness that is seen there
_UNSEEN = 0.15  # a likeness
_AS_CLEAR = 0.6  # of the whole print's likeness: places that have less are covered or worn away
_EVIDENCE_ODDS = 12.0  # the power of the ratio of evidence that gives the odds of two plain classes
_OUTLINE_FIRST = 0.7  # of a plain leader's evidence, which a class needs whose marks are no more alike than chance
_EQUAL_FIT, _EQUAL_LIKENESS = 0.93, 0.97  # shares within which two poses of one example fit equally well
_EQUAL_TILT = 12.0  # degrees; near the frontal view, a little stretch is much tilt
_WORTH_POLISHING = 0.93  # of its likeness, that a pose must keep when the edges move it
_OUT_OF_CONTEST = 12.0  # nats


@dataclass(eq=False)
class _Contender:
    example: int
    pose: Array
    likeness: float = 0.0
    finding: Finding | None = None
    """Where its edges were fitted too. Their pose is the more exact."""


def namer(verifier: Verifier, image: Array) -> Callable[[Finding, list[Finding], tuple[Finding, ...]], Answer]:
    """What `choose` needs. Prints are compared once for each place, however often it asks."""
    by_print: dict[tuple[Finding, ...], Answer | None] = {}

    def may_displace(answer: Answer, leader: Finding) -> bool:
        needed = _OUTLINE_FIRST * (1 - score_of_print(answer.likeness)) * verifier.gallery.is_plain[leader.example]
        return bool(answer.finding.evidence >= needed * leader.evidence)

    def name(leader: Finding, here: list[Finding], over: tuple[Finding, ...]) -> Answer:
        if leader.is_final:
            return Answer(leader, leader.evidence, 0.0, [])
        contest = Contest(verifier, image, [finding.hull for finding in over])
        if (leader, *over) not in by_print:
            answer = contest.by_print(leader, here)
            by_print[leader, *over] = answer if answer and may_displace(answer, leader) else None
        return by_print[leader, *over] or contest.by_edges(leader, here)

    return name


class Contest:
    def __init__(self, verifier: Verifier, image: Array, hidden: Sequence[Array] = ()) -> None:
        """``hidden`` are the hulls of other objects, whose print must not be taken for this one's."""
        self._verifier, self._gallery, self._image = verifier, verifier.gallery, image
        self._picture = verifier.picture.without(hidden)

    def by_edges(self, leader: Finding, here: list[Finding]) -> Answer:
        here = [leader, *(each for each in here if each is not leader)]
        nats = _EVIDENCE_ODDS * np.log((leader.evidence + 1e-9) / (np.array([each.evidence for each in here]) + 1e-9))
        nats = nats.clip(0) + self._colours(leader.example, leader.pose, [each.example for each in here])[:, 0]
        best = here[int(nats.argmin())]
        equals = [
            each
            for each in here
            if each.example == best.example
            and each.evidence >= _EQUAL_FIT * best.evidence
            and each.tally.agreement >= best.tally.agreement - (1 - _EQUAL_FIT) / 2
        ]
        plainest = [equals[row] for row in _plainest([each.pose for each in equals])]
        winner = max(plainest, key=lambda each: (each.whole_shape is not None, each.evidence))
        rivals = [Rival(each.example, own - nats.min()) for each, own in zip(here, nats, strict=True)]
        return Answer(winner, leader.evidence, 0.0, rivals)

    def by_print(self, leader: Finding, here: list[Finding]) -> Answer | None:
        """None where no print fits. Whether the winner's outline fits too is for the caller to judge."""
        if not self._gallery.is_marked[leader.example]:
            return None
        contenders = self._aligned(self._entrants(leader, here), leader.radius)
        if not contenders or contenders[0].likeness < _LEAST_LIKENESS:
            return None
        side = appearance.side_for(min(leader.radius, _FINEST))
        by_example = list({each.example: each for each in reversed(contenders)}.values())[::-1]
        by_example.sort(key=lambda each: -each.likeness)
        best = by_example[0]
        examples = [each.example for each in by_example]
        colours = dict(zip(by_example, self._colours(best.example, best.pose, examples), strict=True))

        def lead(first: _Contender, second: _Contender) -> float:
            # Missing print shifts the shares of the colours too, towards the class with the least ink.
            nats, showing = self._lead(first, second, side)
            by_colour, by_ground = colours[second] - colours[first]
            return showing * (nats + by_colour) + (1 - showing) * by_ground

        leads = {}
        for challenger in by_example[1:]:
            leads[best, challenger] = lead(best, challenger)
            best = best if leads[best, challenger] >= 0 else challenger
        rivals = [
            Rival(each.example, max(leads[best, each] if (best, each) in leads else lead(best, each), 0))
            for each in by_example
            if each is not best
        ]
        equals = [c for c in contenders if c.example == best.example and c.likeness >= _EQUAL_LIKENESS * best.likeness]
        winner = self._as_finding(equals[_plainest([each.pose for each in equals])[0]], side)
        if winner is None:
            return None
        rivals += [Rival(each.example, _OUT_OF_CONTEST) for each in here]
        return Answer(winner, max(leader.evidence, winner.evidence), best.likeness, rivals)

    def _entrants(self, leader: Finding, here: list[Finding]) -> list[_Contender]:
        gallery = self._gallery
        look, upright = gallery.look(leader.example, look_alikes.SOURCE_SIDE), gallery.uprights[leader.example]
        alike = gallery.look_alikes.at(self._picture, leader.pose, look, upright, _SCREENED)
        hopeful = np.flatnonzero(alike.likenesses > _HOPELESS * alike.likenesses[:1].sum())
        marked = sorted((each for each in here if gallery.is_marked[each.example]), key=lambda each: -each.evidence)
        fitted = [each for each in marked[:_FROM_EDGES] if each.evidence >= _HOPELESS * leader.evidence]
        entrants = [_Contender(each.example, each.pose, finding=each) for each in fitted]
        for row in hopeful:
            example, pose = int(alike.examples[row]), alike.poses[row]
            twin = next(
                (each for each in marked if each.example == example and _are_near(each.pose, pose, leader.radius)), None
            )
            if twin not in fitted:
                entrants.append(_Contender(example, pose, finding=twin))
        return entrants

    def _aligned(self, contenders: list[_Contender], radius: float) -> list[_Contender]:
        """Those that stay in the running, best first."""
        for largest, share, most in _STAGES:
            side = appearance.side_for(min(radius, largest))
            for each in contenders:
                each.pose, each.likeness = self._gallery.print(each.example, side).aligned(self._picture, each.pose)
            fits = Fits.of(
                Proposals.of_whole_objects(
                    np.array([c.example for c in contenders]), np.array([c.pose for c in contenders]).reshape(-1, 3, 3)
                )
            )
            is_possible = self._verifier.is_possible(fits, 1.0)
            for each, possible in zip(contenders, is_possible.tolist(), strict=True):
                if not possible and each.finding:
                    each.pose = each.finding.pose
            contenders = [c for c, possible in zip(contenders, is_possible, strict=True) if possible or c.finding]
            contenders.sort(key=lambda each: -each.likeness)
            contenders = [each for each in contenders[:most] if each.likeness >= share * contenders[0].likeness]
        return contenders

    def _lead(self, first: _Contender, second: _Contender, side: int) -> tuple[float, float]:
        """By how many nats the picture is more like the first where the two differ; and how far those places show."""
        own = self._gallery.print(first.example, side)
        seen, weights = own.seen_in(self._picture, first.pose)
        other = self._gallery.look(second.example, side).moved(np.linalg.solve(second.pose, first.pose), side)
        weights = weights * other.weights
        known = [appearance.balanced(features, weights) for features in (own.features, other.features(other.weights))]
        apart = blur(((known[0] - known[1]) ** 2).sum(2), _DIFFERENCE_BLUR * side)
        weights = weights * (apart + np.float32(_SAME_PRINT / (weights.sum() + 1e-6))) ** 2
        weights /= weights.max() + np.float32(1e-30)
        # A blank beside other print is less like a mark than chance is, which says nothing for the rival's.
        likenesses = [max(appearance.likeness(features, seen, weights), 0) for features in known]
        best = max(*likenesses, _UNSEEN)
        showing = best / max(best, _AS_CLEAR * first.likeness, _AS_CLEAR * second.likeness)
        return _MARGIN_NATS * (likenesses[0] - likenesses[1]) * best**2, showing**2

    def _colours(self, example: int, pose: Array, examples: list[int]) -> Array:
        """What all the colours there, and the ground alone, speak against each of ``examples``: (n, 2), in nats."""
        known = self._gallery.examples
        if len(set(known.classes[examples].tolist())) < 2 or not any(map(known.has_colour, examples)):
            return np.zeros((len(examples), 2))
        seen = palette_at(self._image, project(pose, self._gallery.inner_points[example].astype(float)))
        palettes = map(known.palette, examples)
        return np.array([(colour_nats(seen, each), colour_nats(seen, each, ground_only=True)) for each in palettes])

    def _as_finding(self, winner: _Contender, side: int) -> Finding | None:
        """With the pose that its edges give, unless its print then fits worse, as a relief's does."""
        own = self._gallery.print(winner.example, side)
        fits = Fits.of(Proposals.of_whole_objects(np.array([winner.example]), winner.pose[None] / winner.pose[2, 2]))
        by_edges = [winner.finding] if winner.finding else self._verifier.weighed(self._verifier.finely(fits))
        for finding in by_edges:
            if _are_near(finding.pose, winner.pose, 0.1 * finding.radius):
                return finding
            if own.likeness(self._picture, finding.pose) >= _WORTH_POLISHING * own.likeness(self._picture, winner.pose):
                return finding
        return next(iter(self._verifier.weighed(fits)), None)


def _are_near(first: Array, second: Array, radius: float) -> bool:
    probes = np.array([(0.7, 0), (-0.7, 0), (0, 0.7), (0, -0.7)])
    return bool(np.abs(project(first, probes) - project(second, probes)).max() < _SAME_POSE * radius)


def _plainest(poses: list[Array]) -> list[int]:
    """Of poses that fit equally well, those with the least tilt, and then the least turn."""
    linear = local_linear(np.array(poses), np.zeros(2))
    tilts, turns = np.array([tilt_of(each) for each in linear]), np.abs(turn_of(linear))
    turns[tilts > tilts.min() + _EQUAL_TILT] = np.inf
    return np.flatnonzero(turns <= turns.min() + _EQUAL_TILT).tolist()
