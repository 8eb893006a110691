"""What recognition returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import cv2
import numpy as np
from numpy.typing import ArrayLike

from invrec.base.camera import Camera
from invrec.base.samples import read_image
from invrec.errors import BadInput
from invrec.geometry.camera import plane_rotation, tilt_of
from invrec.geometry.groups import Flexible, Group, MatrixGroup, Projective, Similarity, monomials
from invrec.geometry.matrices import (
    FLIP,
    Array,
    affine,
    determinant,
    fit_affine,
    local_linear,
    pixel_grid,
    project,
    rotation_of,
    stretches,
    zoom,
)
from invrec.geometry.sampling import pull
from invrec.search.calibration import Measured

CONVINCING = 0.7
"""A fit that scores this much, and has no close rival, needs no second opinion."""
MAX_UNKNOWN_SCORE = 0.29
"""What an object scores at most that may be an unknown one. That is below the score at which a match is doubtful."""
LOST = "the object was lost"

# A stretch below this ratio is no tilt, and neither is one that moves the outline by fewer pixels than this.
_NOTABLE_STRETCH, _UNSEEN = 1.015, 0.15
_PLAINLY_SEEN = 4.0  # A stretch that changes the object's width by this many pixels is real.
_SUPPORT_STEP = 0.35  # Under a lens, the pose is fitted to points that lie this many radii apart.
_PLAIN_FIELDS = ("angle", "scale", "tilt", "mirrored", "symmetry", "visible", "example")
_OPTIONAL_FIELDS = ("track", "plane_x", "plane_y")
_CHANCE_SCORE = 0.3  # Unknown objects reach this score with some example.
_CLOSE_ODDS = 0.25  # A runner-up with these odds against the best makes a match doubtful.


class Origin(NamedTuple):
    """Which example a match is of, whatever its number in the model."""

    checksum: int
    shape: tuple[int, ...] | None
    """The height and the width of its image, where the model has kept them."""


@dataclass(frozen=True, eq=False)
class Warp:
    """The map from query pixels to example pixels: a matrix, a member of a group, and another matrix."""

    from_query: Array
    group: Group
    parameters: Array
    to_example: Array
    disc: Array
    """This matrix goes to the example's pixels from the unit disc, which holds its object."""
    inverted: bool = False
    """Whether it is the inverse of the group's member that lies on the way to the example."""
    camera: Camera | None = None
    """With a camera, the matrices start from its undistorted image, and the points lie in the one that was taken."""

    @property
    def is_matrix(self) -> bool:
        """Whether a match's ``pose`` is all of it."""
        return isinstance(self.group, MatrixGroup) and self.camera is None

    def backward(self, points: Array) -> Array:
        """Query points, (n, 2), in the example."""
        points = self.camera._to_undistorted(points) if self.camera else points
        return project(self.to_example, self._member(project(self.from_query, points), self.inverted))

    def forward(self, points: Array) -> Array:
        """Example points, (n, 2), in the query."""
        inner = project(np.linalg.inv(self.to_example), points)
        points = project(np.linalg.inv(self.from_query), self._member(inner, not self.inverted))
        return self.camera._from_undistorted(points) if self.camera else points

    def _member(self, points: Array, inverse: bool) -> Array:
        if not self.parameters.any():
            return points
        arguments = self.parameters[None], points.T[None]
        return (self.group.invert(*arguments, 30) if inverse else self.group.apply(*arguments))[0].T

    def pose(self, support: Array) -> Array:
        """Return `forward` as a matrix. Under a bend or a lens it is the nearest one over the points ``support``."""
        if self.camera and isinstance(self.group, Projective):
            return cv2.findHomography(support, self.forward(support))[0]
        if not isinstance(self.group, MatrixGroup) or self.camera:
            return fit_affine(support, self.forward(support))
        inner = self.from_query
        if self.parameters.any():
            member = self.group.matrix(self.parameters[None])[0]
            inner = (np.linalg.inv(member) if self.inverted else member) @ inner
        matrix = np.linalg.inv(self.to_example @ inner)
        if max(abs(matrix[2, 0]), abs(matrix[2, 1])) < 1e-14:
            matrix[2, :2] = 0
        return matrix / matrix[2, 2]


@dataclass(frozen=True, eq=False)
class Match:
    """One object's name and pose, or the reason why there is none.

    Attributes
    ----------
    label
        The class; the model's ``unknown_label`` when there is a ``reason``.
    score : float
        The quality of the fit, from 0 to 1, whichever search found it. It is not a probability.
    pose : array of shape (3, 3), or None
        From the example's pixels to the query's. Under a bend or a lens it is only the nearest such map; see `map`.
    example : int or None
        Which of the samples given to ``fit`` the pose starts from.
    angle, scale, tilt : float or None
        At the object's centre: the rotation in degrees, clockwise on a screen; the square root of the ratio of areas;
        and the foreshortening, as degrees between the plane's normal and the line of sight.
    mirrored : bool
        Whether left and right changed places, before the rotation.
    symmetry : int
        N if the example looks the same after 1/N of a turn, so that the pose is one of N; 0 if after any rotation.
    visible : float
        The share of the example's outline that was seen.
    runners_up : tuple of (label, score)
        The next best classes, best first. Under ``min_score``, the first is the class that was rejected.
    reason : str or None
        Why there is no answer.
    mismatch_before, mismatch_after : float or None
        The optimizer's cost at its start and at its end.
    converged : bool
        Whether the optimizer came to rest.
    doubtful : bool
        Whether the fit could be chance or an unknown look-alike, another class fits about as well, or too little is
        seen to fix the pose.
    track : int or None
        From `Recognizer.track_all`, a number that the object keeps for as long as it is followed.
    plane_x, plane_y : float or None
        Under a `Camera`, where the object's centre lies on its working plane.

    Examples
    --------
    >>> from invrec import Recognizer, make_shapes
    >>> shapes, names = make_shapes()
    >>> moved = np.pad(shapes[0], ((3, 0), (7, 0)))
    >>> match = Recognizer().fit(shapes, names).recognize([moved])[0]
    >>> match.map([[40, 50]]).round(1)
    array([[47., 53.]])
    """

    label: Any = None
    score: float = 0.0
    pose: Array | None = None
    example: int | None = None
    angle: float | None = None
    scale: float | None = None
    tilt: float | None = None
    mirrored: bool = False
    symmetry: int = 1
    visible: float = 0.0
    runners_up: tuple[tuple[Any, float], ...] = ()
    reason: str | None = None
    mismatch_before: float | None = None
    mismatch_after: float | None = None
    converged: bool = False
    doubtful: bool = False
    track: int | None = field(default=None, kw_only=True)
    plane_x: float | None = field(default=None, kw_only=True)
    plane_y: float | None = field(default=None, kw_only=True)
    _origin: Origin | None = field(default=None, repr=False, kw_only=True)
    _warp: Warp | None = field(default=None, repr=False)
    _hull: Array | None = field(default=None, repr=False)
    _outline: Array | None = field(default=None, repr=False)
    _seen: tuple[Array, Array] | None = field(default=None, repr=False)
    _measured: Measured | None = field(default=None, repr=False)
    _objection: str | None = field(default=None, repr=False)
    _is_bad_input: bool = field(default=False, repr=False)

    def map(self, points: ArrayLike) -> Array:
        """Carry (x, y) points of the example, (..., 2), into the query, through the whole warp."""
        points = np.asarray(points, float)
        if points.shape[-1:] != (2,):
            raise ValueError(f"points must be (x, y) pairs, with shape (n, 2); got shape {points.shape}")
        return self._known_warp().forward(points.reshape(-1, 2)).reshape(points.shape)

    def straighten(self, image: Any, shape: tuple[int, ...] | None = None) -> Array:
        """The query ``image`` in the example's frame. ``shape`` is by default that of the example's image."""
        height, width = self._example_shape() if shape is None else shape[:2]
        return pull(read_image(image), self._known_warp().forward, (height, width))

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain values, with the keys of ``--json``. ``x`` and ``y`` are the centre.

        Examples
        --------
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> row = Recognizer().fit(shapes, names).recognize(shapes[:1])[0].to_dict()
        >>> row["label"], round(row["scale"], 2)
        ('arrow', 1.0)
        """
        has_pose = self._warp is not None
        x, y = self.centre.tolist() if has_pose else (None, None)
        record = {"label": self.label, "score": self.score, "pose": self.pose, "x": x, "y": y}
        record |= {name: getattr(self, name) for name in _PLAIN_FIELDS}
        record["runners_up"] = [{"label": label, "score": score} for label, score in self.runners_up]
        record |= {"reason": self.reason, "box": self.box if has_pose else None, "doubtful": self.doubtful}
        record |= {name: value for name in _OPTIONAL_FIELDS if (value := getattr(self, name)) is not None}
        return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in record.items()}

    def rotation(self, camera_matrix: ArrayLike) -> Array:
        """The 3-D rotation from the example's axes (x right, y down, z into it) to those of the query's camera.

        It takes the example to be a frontal view, and needs a match of the projective group.
        """
        warp, camera = self._known_warp(), np.asarray(camera_matrix, float)
        if camera.shape != (3, 3) or not np.isfinite(camera).all() or np.linalg.det(camera) == 0:
            raise ValueError("camera_matrix must be an invertible 3 x 3 matrix, [[fx, 0, cx], [0, fy, cy], [0, 0, 1]]")
        if self.pose is None or not isinstance(warp.group, Projective):
            raise ValueError("Without perspective a pose fits two rotations equally well; use group='projective'.")
        pose = self.pose
        if warp.camera:  # The camera matrix is that of a lens without distortion.
            pose = zoom(1, warp.camera._bounds[0]) @ replace(warp, camera=None).pose(np.empty((0, 2)))
        return plane_rotation(pose, camera, warp.disc[:2, 2])

    @property
    def centre(self) -> Array:
        """Where the centre of the example's object lies in the query, as (x, y)."""
        return self.map(self._known_warp().disc[:2, 2])

    @property
    def box(self) -> Array:
        """The box (x0, y0, x1, y1) round the whole object, with any parts that are hidden or outside the query."""
        warp = self._known_warp()
        assert self._hull is not None
        # A bend may push a side out beyond the corners. Across a bay, the hull's side is not the object's.
        sides = np.linspace(self._hull, np.roll(self._hull, 1, 0), 8, endpoint=False).reshape(-1, 2)
        points = warp.forward(sides if self._outline is None else np.r_[self._hull, self._outline])
        return np.r_[points.min(0), points.max(0)]

    @property
    def bend(self) -> tuple[Array, Array]:
        """H, (2, 3), and J, (2, 4), of Eq. 56b: zero unless the match is flexible.

        With x measured from the example's centre, in its pixels, the query is an affine view of
        example(x + H (x^2, xy, y^2) + J (x^3, x^2 y, x y^2, y^3)).
        """
        warp = self._known_warp()
        if not isinstance(warp.group, Flexible):
            return np.zeros((2, 3)), np.zeros((2, 4))
        centre, radius = warp.disc[:2, 2], warp.disc[0, 0]
        origin, *neighbours = warp.forward(centre + 1e-4 * radius * np.array([[0, 0], [1, 0], [0, 1]]))
        grid = (pixel_grid(7, 7).astype(float) - 3) / 6
        bent = (warp.backward(origin + grid.T @ (neighbours - origin) / 1e-4) - centre) / radius
        terms = np.linalg.lstsq(monomials(grid[None], 3)[0].T, bent, rcond=None)[0].T
        return terms[:, 3:6] / radius, terms[:, 6:] / radius**2

    def _example_shape(self) -> tuple[int, ...]:
        """A model of formats 1 to 3 has not kept it, and gives one that holds the object."""
        if self._origin and self._origin.shape:
            return self._origin.shape
        return tuple(np.ceil(project(self._known_warp().disc, np.array([[1.05, 1.05]]))[0, ::-1]).astype(int).tolist())

    def _known_warp(self) -> Warp:
        if self._warp is None:
            raise ValueError(f"This match has no pose: {self.reason}")
        return self._warp


def posed_match(warp: Warp, hull: Array, support: Array | None = None, **fields: Any) -> Match:
    """A match with all that follows from its warp. A bent one needs ``support``: points all over the example."""
    pose = warp.pose(hull if support is None else support)
    may_tilt = isinstance(warp.group, MatrixGroup) and not isinstance(warp.group, Similarity)
    if may_tilt and (untilted := _without_unseen_tilt(pose, hull)) is not None:
        pose, from_query = untilted, np.linalg.inv(untilted @ warp.disc)
        warp = Warp(from_query, warp.group, np.zeros(warp.group.n_parameters), warp.disc, warp.disc)
    return Match(**_pose_fields(pose, warp), _warp=warp, _hull=hull, **fields)


def moved(match: Match, motion: Array) -> Match:
    """The match after a ``motion`` of the query's pixels."""
    assert match.pose is not None
    warp, pose = match._known_warp(), motion @ match.pose
    warp = replace(warp, from_query=warp.from_query @ np.linalg.inv(motion))
    return replace(match, _warp=warp, **_pose_fields(pose / pose[2, 2], warp))


def as_taken(match: Match, camera: Camera | None) -> Match:
    """Carry a match from a camera's undistorted image into the image as it was taken."""
    if camera is None or match._warp is None:
        return match
    warp, around = replace(match._warp, camera=camera), (pixel_grid(5, 5).T - 2) * _SUPPORT_STEP
    x, y = camera.to_plane(warp.forward(warp.disc[None, :2, 2]))[0].tolist()
    seen = match._seen and (camera._from_undistorted(match._seen[0].astype(float)), match._seen[1])
    return replace(match, pose=warp.pose(project(warp.disc, around)), plane_x=x, plane_y=y, _warp=warp, _seen=seen)


def _pose_fields(pose: Array, warp: Warp) -> dict[str, Any]:
    linear = local_linear(pose, warp.disc[:2, 2])
    area, angle, tilt = float(determinant(linear)), float(rotation_of(linear)), float(tilt_of(linear))
    return {"pose": pose, "angle": angle, "scale": abs(area) ** 0.5, "tilt": tilt, "mirrored": area < 0}


def _without_unseen_tilt(pose: Array, hull: Array) -> Array | None:
    """The nearest similarity, where it fits as well. Across a needle or a tiny part, noise passes for much tilt."""
    linear = local_linear(pose, hull.mean(0))
    longer, shorter = stretches(linear)
    if longer < _NOTABLE_STRETCH * shorter:
        return None
    if (longer - shorter) * min(cv2.minAreaRect(hull.astype(np.float32))[1]) > _PLAINLY_SEEN:
        return None
    flip = FLIP if determinant(linear) < 0 else np.eye(3)
    source, target = (project(matrix, hull) @ [1, 1j] for matrix in (flip, pose))
    factor = np.vdot(source - source.mean(), target) / (np.var(source) * len(source))
    shift = target.mean() - factor * source.mean()
    sides, moved = np.roll(target, 1) - target, factor * source + shift - target
    across = [(end * sides.conj()).imag / (np.abs(sides) + 1e-12) for end in (moved, np.roll(moved, 1))]
    # Only a move across the outline can be seen.
    if np.average(np.mean(np.square(across), 0), weights=np.abs(sides)) > _UNSEEN**2:
        return None
    return affine([[factor.real, -factor.imag], [factor.imag, factor.real]], (shift.real, shift.imag)) @ flip


@dataclass(frozen=True)
class Verdict:
    """A search's answer for one query. Classes are numbered."""

    classes: Array
    """These are the classes in contention, best first."""
    scores: Array
    odds: Array
    """The odds are in proportion to the classes' probabilities."""
    match: Match | None = None
    """The match has no labels yet. It is None when only the class was asked for."""
    source: Literal["outline", "texture", "unknown", "flow"] | None = None
    """The source is set where the visible outline, or the texture within an exact outline, has named the object.

    "unknown": that texture shows it to be another object, and the class is only the nearest.
    "flow": only the optical flow from the last frame holds it.
    """

    @property
    def score(self) -> float:
        return float(self.scores[0]) if len(self.scores) else 0.0

    @property
    def is_doubtful(self) -> bool:
        has_rival = len(self.odds) > 1 and self.odds[1] > _CLOSE_ODDS * self.odds[0]
        return bool(has_rival or self.score < _CHANCE_SCORE or (self.match and self.match.doubtful))

    @property
    def is_convincing(self) -> bool:
        return self.score >= CONVINCING and not self.is_doubtful

    def scoring(self, least: float, most: float = 1.0) -> "Verdict":
        """Return a copy whose score is brought into that range, with no rival's above it."""
        if self.match is None or not len(self.scores):
            return self
        score = min(max(least, self.score), most)
        rivals = self.scores[1:] * min(1, score / (self.score + 1e-12))
        return replace(self, scores=np.r_[score, rivals], match=replace(self.match, score=score))

    def doubted(self) -> "Verdict":
        """Return a copy that is marked as a mere guess."""
        if self.match is None:
            return self
        return replace(self, match=replace(self.match, doubtful=True)).scoring(0, MAX_UNKNOWN_SCORE)

    def rejected(self, objection: str) -> "Verdict":
        """Return a copy that is marked as rejected, with the reason."""
        assert self.match is not None
        return replace(self, match=replace(self.match, _objection=objection)).doubted()

    @classmethod
    def none(cls, reason: str) -> "Verdict":
        return cls(np.empty(0, int), np.empty(0), np.empty(0), Match(reason=reason, doubtful=True))

    @classmethod
    def of_bad_input(cls, error: BadInput) -> "Verdict":
        return replace(cls.none(error.cause), match=Match(reason=error.cause, doubtful=True, _is_bad_input=True))


def best_of(first: Verdict, *others: Verdict | None) -> Verdict:
    """All searches score alike, so choosing among their answers is a comparison. The first wins a tie."""
    return max([first, *filter(None, others)], key=lambda verdict: verdict.score)


def examples_of(verdicts: Iterable[Verdict]) -> Array:
    """The numbers of the examples that they have matched."""
    return np.array([each.match.example for each in verdicts if each.match and each.match.example is not None], int)
