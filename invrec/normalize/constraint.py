"""Section 2 itself: any group, any constraints, solved numerically."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from invrec.base.estimators import Stack
from invrec.base.samples import Samples
from invrec.errors import check_choice, check_flags, check_number
from invrec.geometry.chains import WarpChain, nearest_affine
from invrec.geometry.groups import GROUPS, Group, MatrixGroup, monomials
from invrec.geometry.matrices import FLIP, Array, flip_where, local_linear, move, project, rotation_of, zoom
from invrec.geometry.moments import Moments, mass_points
from invrec.geometry.optimize import solve
from invrec.geometry.sampling import pull, shrink
from invrec.normalize.frame import Columns
from invrec.normalize.planar import PlanarNormalizer

Constraint = Callable[..., Any]
_LONGEST_SIDE = 128  # pixels; every step of the solver moves each of them
_DRIFT = 1000  # times the tolerance: a later stage magnifies what an earlier one left over, without undoing it
_OWN_MIRROR = 1e-3  # moments at unit variance that differ less than this are those of one shape


class ConstraintNormalizer(PlanarNormalizer):
    """Normalize by your own group and constraints (Eq. 14), in subgroup stages if you wish (Section 2E).

    The group acts on coordinates whose origin is the middle of the image, and in which its longer side spans
    ``-extent`` to ``extent``. The normalized image is the same window, read through the solution.

    Parameters
    ----------
    group : str, Group, or a list of them for stages, default="translation"
        Ours are "translation", "rotation", "scaling", "triangular", "perspective", "similarity", "affine",
        "projective" and "flexible". Later stages must leave the constraints of earlier ones met; where they do not,
        the `Frame` has ``converged=False`` and a ``reason``.
    constraints : callable, list of callables, or one of those for each stage, default=None
        ``constraint(x, y, mass)`` gets the candidate normalized image as weighted points, with ``mass`` summing to
        1, and returns one or more numbers that are to be zero: as many in all as the group has parameters.
        None asks for the centre of mass at the origin.
    size : int, default=32
    tolerance : float, default=1e-7
        How near to zero the constraints must come for ``Frame.converged``.
    max_steps : int, default=60
    mirror : bool or callable, default=False
        Whether an image and its mirror image come out the same (Eq. 17). Both are normalized, and the one is taken on
        which a functional is larger: yours, with the arguments of a constraint, or for True the central moment in
        which they differ most.
    contrast, extent, reference, append_parameters, keep_colour, image_shape, n_jobs
        As in `SimilarityNormalizer`.

    Notes
    -----
    Where several solutions exist, the first that is reached from the group's starts is taken. For a group that is not
    a `MatrixGroup`, ``Frame.matrix`` is the nearest affine map, and ``Frame.parameters`` holds the whole answer.

    Examples
    --------
    >>> from invrec import ConstraintNormalizer, make_shapes
    >>> def centred(x, y, mass):
    ...     return mass @ x, mass @ y
    >>> def unit_variance(x, y, mass):
    ...     return mass @ (x**2 + y**2) - 2
    >>> normalizer = ConstraintNormalizer(["translation", "scaling"], [centred, unit_variance])
    >>> shapes = make_shapes()[0]
    >>> all(frame.converged for frame in normalizer.fit(shapes).frames(shapes))
    True
    """

    reference_frame_: dict[str, Any] | None = None

    def __init__(
        self,
        group: Any = "translation",
        constraints: Any = None,
        *,
        size: int = 32,
        tolerance: float = 1e-7,
        max_steps: int = 60,
        mirror: bool | Constraint = False,
        contrast: bool = False,
        extent: float = 2.8,
        reference: Any = None,
        append_parameters: bool = False,
        keep_colour: bool = False,
        image_shape: tuple[int, ...] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.group = group
        self.constraints = constraints
        self.size = size
        self.tolerance = tolerance
        self.max_steps = max_steps
        self.mirror = mirror
        self.contrast = contrast
        self.extent = extent
        self.reference = reference
        self.append_parameters = append_parameters
        self.keep_colour = keep_colour
        self.image_shape = image_shape
        self.n_jobs = n_jobs

    def _check_options(self) -> None:
        super()._check_options()
        check_number("tolerance", self.tolerance, 1e-14)
        check_number("max_steps", self.max_steps, 1, whole=True)
        if not callable(self.mirror):
            check_flags(self, "mirror")
        self._stages()

    def _stages(self) -> list[tuple[Group, Sequence[Constraint]]]:
        staged = isinstance(self.group, list | tuple)
        groups, constraints = (
            (self.group, self.constraints) if staged else ([self.group], [self.constraints or _centred])
        )
        if not groups or not isinstance(constraints, list | tuple) or len(constraints) != len(groups):
            raise ValueError(
                f"With {len(groups)} groups as stages, constraints must be a list with one entry for each."
            )
        stages: list[tuple[Group, Sequence[Constraint]]] = []
        for group, functions in zip(groups, constraints, strict=True):
            if not isinstance(group, Group):
                check_choice("group, unless it is a Group,", group, GROUPS)
            functions = functions if isinstance(functions, list | tuple) else [functions]
            if not functions or not all(map(callable, functions)):
                raise ValueError(f"constraints must be functions of (x, y, mass); got {functions!r}")
            stages.append((group if isinstance(group, Group) else GROUPS[group], functions))
        return stages

    def _fit(self, samples: Samples) -> int:
        self.reference_frame_ = None
        if self.reference is not None:
            image = self._reference_image()[0][0]
            solved = self._solve_one(image)
            if solved.reason:
                raise ValueError(f"reference cannot be normalized: {solved.reason}")
            self.reference_frame_ = {"shape": image.shape, "parameters": solved.parameters, "mirrored": solved.mirrored}
        return super()._fit(samples)

    def _solve(self, images: Stack, moments: Moments) -> Columns:
        solved = [self._solve_one(image) for image in images]
        chains = [
            self._chain(image.shape, one.parameters, one.mirrored) for image, one in zip(images, solved, strict=True)
        ]
        canonical = np.array([chain.matrix(self._window(), self.size) for chain in chains])
        return {
            "matrix": canonical if self.reference_frame_ is None else np.array(list(map(self._matrix, chains))),
            "angle": rotation_of(local_linear(canonical, np.full(2, (self.size - 1) / 2))),
            "mirrored": [one.mirrored for one in solved],
            "converged": [one.reason is None for one in solved],
            "reason": [one.reason for one in solved],
            "parameters": [one.parameters for one in solved],
        }

    def _solve_one(self, image: Array) -> "_Solved":
        small, to_image = shrink(image, _LONGEST_SIDE)
        points, mass = mass_points(small)
        points = move(np.linalg.solve(self._to_image(image.shape), to_image), points)
        straight = self._by_stages(points, mass, mirrored=False)
        if not self.mirror:
            return straight
        mirrored = self._by_stages(move(FLIP, points), mass, mirrored=True)
        if bool(straight.reason) != bool(mirrored.reason):
            return mirrored if straight.reason else straight
        functional = self.mirror if callable(self.mirror) else _central_moments
        lead = np.subtract(
            *(_values([functional], one.points[0], one.points[1], one.mass) for one in (mirrored, straight))
        )
        least = 0 if callable(self.mirror) else _OWN_MIRROR
        return mirrored if lead[np.abs(lead).argmax()] > least else straight

    def _by_stages(self, points: Array, mass: Array, mirrored: bool) -> "_Solved":
        solved, reasons = [], []
        for number, (group, functions) in enumerate(self._stages()):
            residuals = partial(_residuals, group, functions, points, mass)
            starts = group.starts(16)
            solution = solve(residuals, starts[:1], self.max_steps, self.tolerance)
            if not solution.converged[0] and len(starts) > 1:
                solution = solve(residuals, starts, self.max_steps, self.tolerance)
            best = np.where(solution.converged, -1, solution.cost).argmin()
            if not solution.converged[best]:
                miss = solution.cost[best] ** 0.5
                reasons.append(f"the constraints of stage {number} came no nearer to zero than {miss:.3g}")
            solved.append(solution.parameters[best])
            (points,), (mass,) = _pulled_back(group, solved[-1][None], points, mass)
        for number, (_, functions) in enumerate([] if reasons else self._stages()[:-1]):
            if not (miss := np.linalg.norm(_values(functions, points[0], points[1], mass))) <= _DRIFT * self.tolerance:
                reasons.append(
                    f"a later stage undid the constraints of stage {number}, which are now {miss:.3g} from zero"
                )
        return _Solved(np.concatenate(solved), mirrored, next(iter(reasons), None), points, mass)

    def _to_image(self, shape: tuple[int, ...]) -> Array:
        return zoom(max(shape) / 2 / self.extent, (np.array(shape[::-1]) - 1) / 2)

    def _chain(self, shape: tuple[int, ...], parameters: Array, mirrored: bool) -> WarpChain:
        groups = [group for group, _ in self._stages()]
        parts = np.split(parameters[None], np.cumsum([group.n_parameters for group in groups])[:-1], 1)
        return WarpChain(self._to_image(shape) @ flip_where(mirrored), list(zip(groups, parts, strict=True)))

    def _through(self, chain: WarpChain, pixels: Array) -> Array:
        """From pixels of the normalized image, (n, 2), through M and N to the sample's."""
        if (reference := self.reference_frame_) is None:
            return chain.forward(project(self._window(), pixels))
        return chain.forward(self._chain(**reference).backward(project(self._centring(reference["shape"]), pixels)))

    def _back(self, chain: WarpChain, pixels: Array) -> Array:
        if (reference := self.reference_frame_) is None:
            return project(np.linalg.inv(self._window()), chain.backward(pixels))
        in_reference = self._chain(**reference).forward(chain.backward(pixels))
        return project(np.linalg.inv(self._centring(reference["shape"])), in_reference)

    def _matrix(self, chain: WarpChain) -> Array:
        reference = self.reference_frame_
        assert reference is not None
        if not self._is_linear():
            return nearest_affine(partial(self._through, chain), self.size)
        known = self._chain(**reference).matrix(np.eye(3), self.size)
        return chain.matrix(np.linalg.solve(known, self._centring(reference["shape"])), self.size)

    def _is_linear(self) -> bool:
        return all(isinstance(group, MatrixGroup) for group, _ in self._stages())

    def _render(self, images: Stack, columns: Columns) -> Array:
        if self._is_linear():
            return super()._render(images, columns)
        rows = zip(images, columns["parameters"], columns["mirrored"], strict=True)
        size = self.size, self.size
        return np.array(
            [pull(image, partial(self._through, self._chain(image.shape, *rest)), size) for image, *rest in rows]
        )

    def _restored(self, image: Array, frame: Any, shape: tuple[int, int]) -> Array:
        if self._is_linear():
            return super()._restored(image, frame, shape)
        return pull(image, partial(self._back, self._chain(shape, frame.parameters, frame.mirrored)), shape)


class _Solved(NamedTuple):
    parameters: Array
    mirrored: bool
    reason: str | None
    points: Array
    """With ``mass``, the normalized image."""
    mass: Array


def _central_moments(x: Array, y: Array, mass: Array) -> Array:
    """Of orders 2 to 4, at unit variance."""
    points = np.array([x - mass @ x, y - mass @ y])
    return monomials(points[None] / np.sqrt(mass @ (points**2).sum(0) / 2), 4)[0, 3:] @ mass


def _values(functions: Sequence[Constraint], x: Array, y: Array, mass: Array) -> Array:
    return np.concatenate([np.ravel(function(x, y, mass)) for function in functions])


def _centred(x: Array, y: Array, mass: Array) -> tuple[float, float]:
    return float(mass @ x), float(mass @ y)


def _pulled_back(group: Group, parameters: Array, points: Array, mass: Array) -> tuple[Array, Array]:
    """The image I(S(x)) as weighted points; NaN where S folds it."""
    sources = group.invert(parameters, points[None])
    areas = group.areas(parameters, sources)
    weights = mass / np.where(areas > 0, areas, np.nan)
    return sources, weights / weights.sum(1, keepdims=True)


def _residuals(group: Group, functions: Sequence[Constraint], points: Array, mass: Array, parameters: Array) -> Array:
    with np.errstate(all="ignore"):  # a wild trial step is simply refused
        usable = np.abs(parameters).max(1) < 30
        pulled = _pulled_back(group, np.where(usable[:, None], parameters, 0), points, mass)
        values = np.array([_values(functions, x, y, weights) for (x, y), weights in zip(*pulled, strict=True)], float)
    if values.shape[1] != group.n_parameters:
        raise ValueError(
            f"{type(group).__name__} has {group.n_parameters} parameters and needs as many constraints; "
            f"got {values.shape[1]}."
        )
    return np.where(usable[:, None], values, np.nan)
