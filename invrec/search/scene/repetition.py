"""Grain, weave and tiles offer the same fit again a little way off. An object does not: it ends at its outline."""

import cv2
import numpy as np

from invrec.geometry.matrices import Array, zoom
from invrec.search.scene import evidence, probes
from invrec.search.scene.edges import MOST_POINTS, Edges
from invrec.search.scene.findings import Answer, Finding
from invrec.search.scene.picture import Picture
from invrec.search.scene.proposals import WHOLE_OBJECT

_BEYOND_PATTERNS = 0.75  # an agreement; no pattern mimics an object this well
_AWAY, _LEEWAY = 0.4, 0.15  # of the object's side: so far that a comb loses teeth, and short of a packed neighbour
_MOST_LEEWAY = 20  # pixels of the octave, which bounds the cost
_STILL, _NUDGES = np.zeros((1, 2)), 0.4 * (np.indices((3, 3)).reshape(2, -1).T - 1)  # pixels
_STAGES = ((100, _STILL, 48), (4, _NUDGES, 96), (2, _STILL, MOST_POINTS))
"""How many of the best shifts go on, how each is varied, and how many points are read."""
_SAME_OCTAVE = 1.3  # times the radius in an octave: any limit below twice that picks the octave
_SLACK = 0.8  # pixels
_REPEATED, _PATTERN_GAIN = (0.65, 0.85), 0.2  # shares of an agreement: an object keeps a fifth, a pattern most


def without_patterns(answer: Answer, picture: Picture, edges: Edges) -> Answer:
    """With less evidence, if the pose can be moved along both its sides and agree as well as before."""
    finding = answer.finding
    agreement = _mean_within(finding.reading.own, finding.reading.outside)
    if finding.whole_shape is not None or not 0 < agreement < _BEYOND_PATTERNS:
        return answer
    corners = cv2.boxPoints(cv2.minAreaRect(finding.hull.astype(np.float32)))
    sides = np.diff(corners[:3], axis=0) / finding.reading.pixel
    lengths = np.linalg.norm(sides, axis=1) + 1e-6
    steps = (np.arange(-reach, reach + 1) for reach in np.minimum(_LEEWAY * lengths, _MOST_LEEWAY).astype(int))
    window = np.stack(np.meshgrid(*steps), -1).reshape(-1, 2) @ (sides / lengths[:, None])
    kept = np.inf
    for away in _AWAY * sides:
        shifted = _best_agreement(finding, np.r_[window + away, window - away], picture, edges)
        kept = min(kept, float(shifted / agreement))
        if kept <= _REPEATED[0]:
            return answer
    return answer._replace(evidence=answer.evidence * float(np.interp(kept, _REPEATED, (1, _PATTERN_GAIN))))


def _best_agreement(finding: Finding, shifts: Array, picture: Picture, edges: Edges) -> float:
    merits = probes.glance(picture.pyramid, edges, *_trials(finding, shifts))
    for most, nudges, points in _STAGES:
        shifts = (shifts[np.argsort(-merits)[:most], None] + nudges).reshape(-1, 2)
        habits = np.tile(finding.habit, (len(shifts), 1))
        rows = probes.read(picture.pyramid, edges, *_trials(finding, shifts), habits, points, _SLACK)[0]
        own, outside = evidence.own_agreements(rows), rows[:, probes.SALIENCE] < 0
        merits = _mean_within(own.reshape(len(shifts), -1), outside.reshape(len(shifts), -1))
    return float(merits.max())


def _trials(finding: Finding, shifts: Array) -> tuple[Array, Array, Array, Array]:
    """As `probes` takes them: examples, poses, anchors that reach every point, and the radii wanted."""
    count, pixel = len(shifts), finding.reading.pixel
    return (
        np.full(count, finding.example),
        zoom(np.ones(count), shifts * pixel) @ finding.pose,
        np.tile(2 * np.array(WHOLE_OBJECT), (count, 1)),
        np.full(count, _SAME_OCTAVE * finding.radius / pixel),
    )


def _mean_within(agreements: Array, outside: Array) -> Array:
    """Over the points in the picture, or over half of all if that is more: a few agree too easily."""
    return agreements.sum(-1) / np.maximum((~outside).sum(-1), outside.shape[-1] / 2)
