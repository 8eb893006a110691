"""The one verifier: it glances at every proposal, refines the promising ones, and weighs the evidence for each."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from invrec.geometry.groups import generators
from invrec.geometry.matrices import Array, determinant, local_linear, project, stretches
from invrec.search.rows import Rows, best_of_each
from invrec.search.scene import appearance, evidence, probes
from invrec.search.scene.edges import LARGEST_RADIUS, MOST_POINTS
from invrec.search.scene.findings import Finding, Reading
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.picture import Picture
from invrec.search.scene.proposals import WHOLE_OBJECT, Proposals
from invrec.search.views_allowed import ViewsAllowed

SMALLEST_RADIUS = 5.5
"""In pixels."""
FINEST = 1.25 * LARGEST_RADIUS
"""The largest radius, in an octave's pixels, at which an object is read."""

_ANCHOR_PIXELS = 48.0  # an anchor is read at up to this radius, at which its pose is right within a pixel or two
_COARSEST = 88.0
_GLANCE_REACH = 2.2  # in radii of the anchor
_ANCHOR_POWER = 0.2  # a pose from a larger piece is a little likelier to be right
_GROWTH = 1.45  # of that reach, in each step
_ROUGH_STEPS = ((0.5, 2.0, 1.0), (0.5, 2.0, 0.5), (1.0, 2.0, 0.6), (1.0, 1.3, 0.7), (1.0, 1.3, 1.0))
"""Each step's share of the working radius, the pixels by which an edge may miss, and the share of fits that go on."""
_FEWEST_DROPPED_TO = 40
_NEVER_DROPPED = 5.0  # merit of the best at a place: among many copies, it may be far down the list
_COARSE_STEPS, _FINE_STEPS = ((0.5, 1.5), (0.5, 1.3)), ((0.5, 1.0), (1.0, 1.0), (1.0, 0.7), (1.0, 0.6))
_ROUGH_POINTS, _FINE_POINTS = 72, 256
_FINALISTS, _FINALISTS_A_PLACE = 50, 8
_WORTH_WEIGHING = 0.25  # merit, as a share of chance's evidence, below which nothing inside can save a fit
_WORTH_POLISHING = 0.2  # likewise, at half the sharpness
_FAR_BEHIND = 0.25  # of the best merit at a place
_ALWAYS_WEIGHED = 6
_ALWAYS_FINALIST = 1.5  # likewise: with many copies in view, there are more good fits than `_FINALISTS`
_SHARPNESSES = (1.0, 0.5, 0.25)  # shares of the finest radius; a blurred object agrees better at a coarse one
_PRINT_LOOK, _PLAIN_LOOK = 15.0, 30.0  # radii at which the inside is looked at
_AT_REST = 0.25  # pixels that the last step moved the rim
_READING_SLACK = 0.8  # pixels
_FITTING_SLACK, _TURN_SLACK = 6.0, 1.0  # degrees past max_rotation, while a pose is rough and in the end
_SAME_PROPOSAL, _SAME_FIT = 0.16, 0.1  # of the radius
_LARGEST_SHARE = 2.0  # of the picture's longer side, for an object's radius
_MOST_PERSPECTIVE = 0.6  # change of depth from the centre to the rim
_EDGE_NOISE = 1.0  # pixels, which the priors below are weighed against; neighbouring points err together
_STEP_SPREAD, _LONGEST_STEP = 0.1, 0.3  # of one step, in unit coordinates
_PERSPECTIVE_SPREAD = 0.08
_STRETCH_SPREAD = 0.5  # so that of poses that fit equally well, the least tilted is taken
_BLOOM_SPREAD = 0.25  # pixels by which a pen, a blur or over-exposure moves all edges
_MOST_BLOOM = 1.5


@dataclass(frozen=True)
class Fits(Rows):
    pose: Array
    habit: Array
    """As `probes.read` takes it."""
    merit: Array
    """A quick estimate of the evidence."""
    converged: Array

    @classmethod
    def of(cls, proposals: Proposals) -> "Fits":
        count = len(proposals)
        return cls(proposals.example, proposals.pose, np.zeros((count, 5)), np.zeros(count), np.zeros(count, bool))

    def radius(self) -> Array:
        return np.sqrt(np.abs(determinant(local_linear(self.pose, np.zeros(2)))))


class Verifier:
    def __init__(self, picture: Picture, gallery: Gallery, allowed: ViewsAllowed, occlusion: bool) -> None:
        self.picture, self.gallery, self.edges = picture, gallery, gallery.edges
        self.allowed, self.occlusion = allowed, occlusion
        self._generators = block_diag(generators(allowed.rigid_group), 1)
        """From the group's parameters and the bloom to the unknowns of `probes.summed`."""

    def promising(self, proposals: Proposals, each: int) -> Proposals:
        """The proposals that survive a glance, best first, and at most ``each`` for any one place and size."""
        proposals = proposals[self.is_possible(proposals, 2 * _FITTING_SLACK)]
        reach = proposals.anchor * [1, 1, _GLANCE_REACH]
        merits = probes.glance(
            self.picture.pyramid, self.edges, proposals.example, proposals.pose, reach, self._wanted(proposals)
        )
        merits *= np.minimum(proposals.anchor[:, 2], 1) ** _ANCHOR_POWER
        proposals, merits = proposals[merits > 0], merits[merits > 0]
        kept = distinct(proposals.example, proposals.pose, merits, _SAME_PROPOSAL)
        proposals, merits = proposals[kept], merits[kept]
        return proposals[best_of_each(places_of(proposals.pose), -merits, each)]

    def is_possible(self, rows: Proposals | Fits, slack: float) -> Array:
        poses = rows.pose
        linear = local_linear(poses, np.zeros(2))
        radius, longest = np.sqrt(np.abs(determinant(linear))), max(self.picture.width, self.picture.height)
        in_front = np.hypot(poses[:, 2, 0], poses[:, 2, 1]) < _MOST_PERSPECTIVE
        fits = (radius > SMALLEST_RADIUS) & (radius < _LARGEST_SHARE * longest)
        return fits & in_front & self.allowed.admits(linear, slack, radius / self.gallery.radii[rows.example])

    def roughly(self, proposals: Proposals) -> Fits:
        """Fit each pose outward from its anchor, where it is known best."""
        fits, wanted = Fits.of(proposals), self._wanted(proposals)
        anchors = proposals.anchor
        for step, (share, slack, kept) in enumerate(_ROUGH_STEPS):
            reach = anchors * [1, 1, 2 * _GROWTH**step]
            reach[:, 2] += 2 * (step == len(_ROUGH_STEPS) - 1)
            fits = self._step(fits, reach, share * wanted, _ROUGH_POINTS, slack)
            if not self.occlusion:
                ahead = np.argsort(-fits.merit, kind="stable")[: max(int(kept * len(fits)), _FEWEST_DROPPED_TO)]
                leaders = best_of_each(places_of(fits.pose), -fits.merit)
                rows = np.union1d(ahead, leaders[fits.merit[leaders] > _NEVER_DROPPED])
                fits, anchors, wanted = fits[rows], anchors[rows], wanted[rows]
        fits = fits[self.is_possible(fits, _FITTING_SLACK)]
        return fits[distinct(fits.example, fits.pose, fits.merit, _SAME_FIT)]

    def verified(self, fits: Fits, chance: float) -> list[Finding]:
        """Rough fits, refined on all their edges and weighed."""
        fits = self._hopeful(self._polished(fits, _COARSE_STEPS), _WORTH_POLISHING * chance)
        return self.weighed(self._hopeful(self._polished(fits, _FINE_STEPS), _WORTH_WEIGHING * chance))

    def finely(self, fits: Fits) -> Fits:
        return self._polished(fits, _COARSE_STEPS + _FINE_STEPS)

    def _hopeful(self, fits: Fits, least: float) -> Fits:
        """Best first, without copies and those that a fit at the same place leaves far behind."""
        fits = fits[distinct(fits.example, fits.pose, fits.merit, _SAME_FIT)]
        _, leaders, places = np.unique(places_of(fits.pose), return_index=True, return_inverse=True)
        fits = fits[fits.merit >= _FAR_BEHIND * fits.merit[leaders][places]]
        return fits[: max(_ALWAYS_WEIGHED, np.count_nonzero(fits.merit > least))]

    def _polished(self, fits: Fits, steps: tuple[tuple[float, float], ...]) -> Fits:
        for share, slack in steps:
            fits = self._step(fits, self._everywhere(fits), np.full(len(fits), share * FINEST), _FINE_POINTS, slack)
        return fits[self.is_possible(fits, _TURN_SLACK)]

    def weighed(self, fits: Fits) -> list[Finding]:
        """Each fit at the sharpness that speaks most for it."""
        readings: list[dict[int, Reading]] = [{} for _ in range(len(fits))]
        for share in _SHARPNESSES:
            rows, starts, scales, _ = self._read(
                fits, self._everywhere(fits), np.full(len(fits), share * FINEST), MOST_POINTS, _READING_SLACK
            )
            for by_octave, own, octave in zip(
                readings, np.split(rows, starts[1:-1]), scales[:, 0].tolist(), strict=False
            ):
                if octave not in by_octave and len(own):
                    by_octave[octave] = Reading.of(self.edges.points[own[:, probes.ROW].astype(int)], own, octave)
        findings = []
        for example, pose, habit, radius, converged, by_octave in zip(
            fits.example.tolist(),
            fits.pose,
            fits.habit,
            fits.radius().tolist(),
            fits.converged.tolist(),
            readings,
            strict=True,
        ):
            if by_octave:
                hull = project(pose, self.gallery.hulls[example])
                foreshortening = float(np.divide(*stretches(local_linear(pose, np.zeros(2)))))
                gain = evidence.gain_of_view(foreshortening) * self._inside(example, pose, radius)
                options = [
                    Finding(example, pose, habit, radius, hull, reading, gain, self.occlusion, converged)
                    for reading in by_octave.values()
                ]
                findings.append(max(options, key=lambda finding: finding.evidence))
        return findings

    def _inside(self, example: int, pose: Array, radius: float) -> float:
        """The gain in evidence from what lies within the outline, and for a plain part from its size."""
        is_plain = self.gallery.is_plain[example]
        side = appearance.side_for(min(radius, _PLAIN_LOOK if is_plain else _PRINT_LOOK))
        known, seen = self.gallery.look(example, side), appearance.look_in_picture(self.picture, pose, side)
        if is_plain:
            of_size = evidence.gain_of_smallness(radius, self.picture.width * self.picture.height)
            return of_size * evidence.gain_of_evenness(appearance.evenness(known, seen))
        weights = known.weights * seen.weights
        return evidence.gain_of_likeness(
            abs(appearance.correlation(known.edges(weights), seen.edges(weights), weights))
        )

    def _read(self, fits: Fits, reach: Array, wanted: Array, points: int, slack: float) -> tuple[Array, ...]:
        return probes.read(
            self.picture.pyramid, self.edges, fits.example, fits.pose, reach, wanted, fits.habit, points, slack
        )

    @staticmethod
    def _everywhere(fits: Fits) -> Array:
        return np.tile(2 * np.array(WHOLE_OBJECT), (len(fits), 1))

    @staticmethod
    def _wanted(proposals: Proposals) -> Array:
        return np.clip(_ANCHOR_PIXELS / proposals.anchor[:, 2], _COARSEST, FINEST)

    def _step(self, fits: Fits, reach: Array, wanted: Array, points: int, slack: float) -> Fits:
        """One step of Gauss and Newton along the edges' normals."""
        readings, starts, scales, derivatives = self._read(fits, reach, wanted, points, slack)
        equations, habits, merits = probes.summed(self.edges.points, readings, starts, derivatives, slack)
        octaves, sizes = scales.T
        merits *= np.diff(self.edges.spans[fits.example, sizes])[:, 0] ** probes.NOVELTY_POWER
        curvature, pull = self._priors(fits, 2.0**octaves)
        curvature, pull = curvature + equations[:, :9, :9], pull + equations[:, :9, 9]
        basis = self._generators
        steps = np.linalg.solve(basis @ curvature @ basis.T, (pull @ basis.T)[..., None])[..., 0]
        poses = fits.pose @ self.allowed.rigid_group.matrix(steps[:, :-1].clip(-_LONGEST_STEP, _LONGEST_STEP))
        habits[:, 0] = (fits.habit[:, 0] / 2.0**octaves + steps[:, -1]).clip(-_MOST_BLOOM, _MOST_BLOOM) * 2.0**octaves
        moved = np.abs(steps[:, :-1]).max(1, initial=0) * fits.radius() / 2.0**octaves
        return Fits(fits.example, poses / poses[:, 2:, 2:], habits, merits, moved < _AT_REST)

    def _priors(self, fits: Fits, pixel: Array) -> tuple[Array, Array]:
        """Normal equations that keep a step short, and lean towards no perspective, no stretch and no bloom."""
        linear = local_linear(fits.pose, np.zeros(2))
        shape = linear.swapaxes(1, 2) @ linear
        shape /= (shape[:, :1, :1] + shape[:, 1:, 1:]) + 1e-12
        rows, wishes = np.zeros((5, 9)), np.zeros((len(fits), 5))
        rows[0, 6], rows[1, 7], rows[4, 8] = 1, 1, 1
        rows[2, [0, 4]], rows[3, [1, 3]] = (1, -1), (1, 1)
        wishes[:, :2], wishes[:, 4] = -fits.pose[:, 2, :2], -fits.habit[:, 0] / pixel
        wishes[:, 2], wishes[:, 3] = shape[:, 1, 1] - shape[:, 0, 0], -2 * shape[:, 0, 1]
        spreads = np.array([_PERSPECTIVE_SPREAD] * 2 + [_STRETCH_SPREAD] * 2 + [_BLOOM_SPREAD])
        weighted = rows * ((_EDGE_NOISE / spreads) ** 2)[:, None]
        damping = np.diag([(_EDGE_NOISE / _STEP_SPREAD) ** 2] * 8 + [0])
        return rows.T @ weighted + damping, wishes @ weighted


def finalists(fits: Fits, chance: float, room: int = 1) -> tuple[Fits, Proposals]:
    """The best rough fits, ``room`` times the usual number; and the fair ones at places that got none."""
    fits = fits[best_of_each(places_of(fits.pose), -fits.merit, _FINALISTS_A_PLACE)]
    count = max(room * _FINALISTS, np.count_nonzero(fits.merit > _ALWAYS_FINALIST * chance))
    leaders = best_of_each(places_of(fits.pose), -fits.merit)
    left = fits[leaders[(leaders >= count) & (fits.merit[leaders] > _NEVER_DROPPED)]]
    return fits[:count], Proposals.of_whole_objects(left.example, left.pose)


def distinct(examples: Array, poses: Array, merits: Array, tolerance: float) -> Array:
    """The best of each set of poses of one example that agree within about ``tolerance`` of its radius."""
    radius = np.sqrt(np.abs(determinant(poses)))
    cell = tolerance * 2 ** np.round(np.log2(radius))
    marks = np.rint(poses[:, :2].reshape(-1, 6) / cell[:, None]).astype(np.int64)
    return best_of_each(np.c_[marks, examples] @ _SCRAMBLE, -merits)


def places_of(poses: Array) -> Array:
    """A number that is the same for objects of about one size at about one place."""
    octave = np.round(np.log2(np.abs(determinant(poses))) / 2)
    return np.c_[np.rint(poses[:, :2, 2] / 2 ** octave[:, None]), octave].astype(np.int64) @ _SCRAMBLE[:3]


_SCRAMBLE = np.random.default_rng(0).integers(1, 2**40, 7)
