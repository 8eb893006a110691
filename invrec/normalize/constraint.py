"""Section 2 itself: any group, any constraints, solved numerically."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from invrec.base.estimators import Stack
from invrec.errors import check_choice, check_number
from invrec.geometry.groups import GROUPS, Group, MatrixGroup
from invrec.geometry.matrices import (
    Array,
    determinant,
    fit_affine,
    local_linear,
    move,
    pixel_grid,
    project,
    turn_of,
    zoom,
)
from invrec.geometry.moments import Moments, mass_points
from invrec.geometry.optimize import solve
from invrec.geometry.sampling import pull, shrink
from invrec.normalize.frame import Columns
from invrec.normalize.planar import PlanarNormalizer

Constraint = Callable[[Array, Array, Array], Any]
_LONGEST_SIDE = 128


class ConstraintNormalizer(PlanarNormalizer):
    """Normalize by your own group and constraints (Eq. 14), in subgroup stages if you wish (Section 2E).

    The group acts on coordinates whose origin is the middle of the image, and in which its longer side spans
    ``-extent`` to ``extent``. The normalized image is the same window, read through the solution.

    Parameters
    ----------
    group : str, Group, or a list of them for stages, default="translation"
        Ours are "translation", "rotation", "scaling", "triangular", "perspective", "similarity", "affine",
        "projective" and "flexible". Later stages must leave the constraints of earlier ones met.
    constraints : callable, list of callables, or one of those for each stage, default=None
        ``constraint(x, y, mass)`` gets the candidate normalized image as weighted points, with ``mass`` summing to
        1, and returns one or more numbers that are to be zero: as many in all as the group has parameters.
        None asks for the centre of mass at the origin.
    size : int, default=32
    tolerance : float, default=1e-7
        How near to zero the constraints must come for ``Frame.converged``.
    max_steps : int, default=60
    contrast, extent, append_parameters, image_shape, n_jobs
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

    def __init__(
        self,
        group: Any = "translation",
        constraints: Any = None,
        *,
        size: int = 32,
        tolerance: float = 1e-7,
        max_steps: int = 60,
        contrast: bool = False,
        extent: float = 2.8,
        append_parameters: bool = False,
        image_shape: tuple[int, ...] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.group = group
        self.constraints = constraints
        self.size = size
        self.tolerance = tolerance
        self.max_steps = max_steps
        self.contrast = contrast
        self.extent = extent
        self.append_parameters = append_parameters
        self.image_shape = image_shape
        self.n_jobs = n_jobs

    def _check_options(self) -> None:
        super()._check_options()
        check_number("tolerance", self.tolerance, 1e-14)
        check_number("max_steps", self.max_steps, 1, whole=True)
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

    def _solve(self, images: Stack, moments: Moments) -> Columns:
        rows = [self._solve_one(image) for image in images]
        matrix, parameters, reasons = (list(column) for column in zip(*rows, strict=True))
        linear = local_linear(np.array(matrix), np.full(2, (self.size - 1) / 2))
        return {
            "matrix": np.array(matrix),
            "angle": turn_of(linear),
            "mirrored": determinant(linear) < 0,
            "converged": [reason is None for reason in reasons],
            "reason": reasons,
            "parameters": parameters,
        }

    def _solve_one(self, image: Array) -> tuple[Array, Array, str | None]:
        small, to_image = shrink(image, _LONGEST_SIDE)
        points, mass = mass_points(small)
        points = move(np.linalg.solve(self._to_image(image.shape), to_image), points)
        solved, reason = [], None
        for number, (group, functions) in enumerate(self._stages()):
            residuals = partial(_residuals, group, functions, points, mass)
            starts = group.starts(16)
            solution = solve(residuals, starts[:1], self.max_steps, self.tolerance)
            if not solution.converged[0] and len(starts) > 1:
                solution = solve(residuals, starts, self.max_steps, self.tolerance)
            best = np.where(solution.converged, -1, solution.cost).argmin()
            if not solution.converged[best] and reason is None:
                reason = (
                    f"the constraints of stage {number} came no nearer to zero than {solution.cost[best] ** 0.5:.3g}"
                )
            solved.append(solution.parameters[best])
            (points,), (mass,) = _pulled_back(group, solved[-1][None], points, mass)
        parameters = np.concatenate(solved)
        return self._matrix(image.shape, parameters), parameters, reason

    def _to_image(self, shape: tuple[int, ...]) -> Array:
        return zoom(max(shape) / 2 / self.extent, (np.array(shape[::-1]) - 1) / 2)

    def _split(self, parameters: Array) -> list[tuple[Group, Array]]:
        groups = [group for group, _ in self._stages()]
        parts = np.split(parameters[None], np.cumsum([group.n_parameters for group in groups])[:-1], 1)
        return list(zip(groups, parts, strict=True))

    def _through(self, shape: tuple[int, ...], parameters: Array, pixels: Array) -> Array:
        """From pixels of the normalized image, (n, 2), to the sample's (Eq. 23)."""
        points = project(self._window(), pixels).T[None]
        for group, part in self._split(parameters)[::-1]:
            points = group.apply(part, points)
        return project(self._to_image(shape), points[0].T)

    def _back(self, shape: tuple[int, ...], parameters: Array, pixels: Array) -> Array:
        points = project(np.linalg.inv(self._to_image(shape)), pixels).T[None]
        for group, part in self._split(parameters):
            points = group.invert(part, points, 30)
        return project(np.linalg.inv(self._window()), points[0].T)

    def _matrix(self, shape: tuple[int, ...], parameters: Array) -> Array:
        matrix = self._to_image(shape)
        for group, part in self._split(parameters):
            if not isinstance(group, MatrixGroup):
                pixels = pixel_grid(8, 8).T * (self.size - 1) / 7
                return fit_affine(pixels, self._through(shape, parameters, pixels))
            matrix = matrix @ group.matrix(part)[0]
        return matrix @ self._window()

    def _is_linear(self) -> bool:
        return all(isinstance(group, MatrixGroup) for group, _ in self._stages())

    def _render(self, images: Stack, columns: Columns) -> Array:
        if self._is_linear():
            return super()._render(images, columns)
        pairs = zip(images, columns["parameters"], strict=True)
        return np.array([pull(image, partial(self._through, image.shape, p), (self.size,) * 2) for image, p in pairs])

    def _restored(self, image: Array, frame: Any, shape: tuple[int, int]) -> Array:
        if self._is_linear():
            return super()._restored(image, frame, shape)
        return pull(image, partial(self._back, shape, frame.parameters), shape)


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
        values = np.array(
            [
                np.concatenate([np.ravel(f(x, y, weights)) for f in functions])
                for (x, y), weights in zip(*pulled, strict=True)
            ],
            float,
        )
    if values.shape[1] != group.n_parameters:
        raise ValueError(
            f"{type(group).__name__} has {group.n_parameters} parameters and needs as many constraints; "
            f"got {values.shape[1]}."
        )
    return np.where(usable[:, None], values, np.nan)
