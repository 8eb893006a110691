"""The viewing groups. Each is one object: parameters to warp, its Jacobian and its starting points."""

from abc import ABC, abstractmethod
from math import comb

import numpy as np

from invrec.geometry.matrices import Array, affine, determinant, move, rotation_matrix, zoom

_IDENTITY = np.eye(3)
_ENTRIES = np.eye(9)[[2, 5, 0, 3, 1, 4, 6, 7]]  # of the matrix, for each parameter of `Projective`


class Group(ABC):
    """A family of warps of the plane, in which all-zero parameters are the identity.

    A subclass sets ``n_parameters`` and defines `apply`; derivatives are numerical unless it overrides them.
    Everything is batched: ``parameters`` has shape (m, n_parameters), and ``points`` has shape (m, 2, n), or
    (1, 2, n) when all the warps share them. Points are of order one, with the object around the origin.

    Examples
    --------
    >>> from invrec import Group
    >>> class Sag(Group):
    ...     n_parameters = 1
    ...     def apply(self, parameters, points):
    ...         x, y = points[:, 0], points[:, 1]
    ...         return np.stack(np.broadcast_arrays(x, y + parameters * x**2), axis=1)
    >>> Sag().apply(np.array([[0.5]]), np.array([[[2.0], [1.0]]])).ravel()
    array([2., 3.])
    """

    n_parameters: int

    @abstractmethod
    def apply(self, parameters: Array, points: Array) -> Array:
        """The warped points, (m, 2, n)."""

    def gradient(self, parameters: Array, points: Array, slope: Array) -> Array:
        """``slope`` (m, 2, n) times the Jacobian of `apply` in the parameters, with shape (m, n_parameters, n)."""
        points, step = points.astype(float), 1e-5
        changes = [
            self.apply(parameters + nudge, points) - self.apply(parameters - nudge, points)
            for nudge in step * np.eye(self.n_parameters)
        ]
        return (np.stack(changes, 1) * slope[:, None]).sum(2) / (2 * step)

    def derivative(self, parameters: Array, points: Array) -> Array:
        """The 2 x 2 derivative of each warp at each point, (m, n, 2, 2)."""
        step = 1e-3 if points.dtype == np.float32 else 1e-6
        here = self.apply(parameters, points)
        nudges = step * np.eye(2, dtype=points.dtype)[..., None]
        columns = [(self.apply(parameters, points + nudge) - here) / step for nudge in nudges]
        return np.moveaxis(np.stack(columns, -1), 1, 2)

    def areas(self, parameters: Array, points: Array) -> Array:
        """How much each warp multiplies areas at each point, (m, n). It is negative past a fold or the horizon."""
        return determinant(self.derivative(parameters, points))

    def invert(self, parameters: Array, points: Array, steps: int = 12) -> Array:
        """The points that `apply` takes to ``points``, by Newton's method. Past a fold there are none to find."""
        guess = np.broadcast_to(points, (len(parameters), *points.shape[1:])).copy()
        for _ in range(steps):
            slope = self.derivative(parameters, guess)
            x, y = np.moveaxis(points - self.apply(parameters, guess), 1, 0)
            step = np.stack(
                [slope[..., 1, 1] * x - slope[..., 0, 1] * y, slope[..., 0, 0] * y - slope[..., 1, 0] * x], 1
            )
            guess += np.clip(step / np.maximum(determinant(slope), 0.02)[:, None], -0.4, 0.4)
        return guess

    def unfolded(self, parameters: Array, points: Array, steps: int = 12) -> tuple[Array, Array, Array]:
        """Whether each warp reaches all of ``points`` without folding; their `invert`; and the area ratios there."""
        sources = self.invert(parameters, points, steps)
        areas = self.areas(parameters, sources)
        missed = np.abs(self.apply(parameters, sources) - points).max((1, 2))
        return (areas.min(1) > 0.02) & (missed < 0.01), sources, areas

    def starts(self, count: int) -> Array:
        """At most ``count`` places to start a search from, for an object in the unit disc. The identity is first."""
        return np.zeros((1, self.n_parameters))

    def penalty(self) -> Array:
        """The weight of each squared parameter in the cost of a warp (Eq. 56c)."""
        return np.zeros(self.n_parameters)


class MatrixGroup(Group):
    """A `Group` of homographies. A subclass sets ``n_parameters`` and defines `matrix`.

    Examples
    --------
    >>> from invrec import MatrixGroup
    >>> class Slant(MatrixGroup):
    ...     n_parameters = 1
    ...     def matrix(self, parameters):
    ...         return np.array([[[1, slant, 0], [0, 1, 0], [0, 0, 1]] for (slant,) in parameters])
    >>> Slant().apply(np.array([[0.5]]), np.array([[[0.0], [2.0]]])).ravel()
    array([1., 2.])
    """

    @abstractmethod
    def matrix(self, parameters: Array) -> Array:
        """The matrices, (m, 3, 3)."""

    def apply(self, parameters: Array, points: Array) -> Array:
        return _homography(self.matrix(parameters), points)[0]

    def areas(self, parameters: Array, points: Array) -> Array:
        matrix = self.matrix(parameters)
        return np.linalg.det(matrix)[:, None] / _homography(matrix, points)[1][:, 0] ** 3

    def invert(self, parameters: Array, points: Array, steps: int = 0) -> Array:
        # The adjugate is the inverse up to a factor, which a homography ignores, and it always exists.
        rows = self.matrix(parameters).astype(float)
        adjugate = np.cross(rows[:, [1, 2, 0]], rows[:, [2, 0, 1]]).swapaxes(1, 2)
        return _homography(adjugate / np.abs(adjugate).max((1, 2), keepdims=True).clip(1e-300), points)[0]


def generators(group: MatrixGroup) -> Array:
    """How a small step of each parameter changes the first eight entries of the matrix, (n_parameters, 8)."""
    step = 1e-6
    return ((group.matrix(step * np.eye(group.n_parameters)) - np.eye(3)) / step).reshape(-1, 9)[:, :8].round(4)


def _homography(matrix: Array, points: Array) -> tuple[Array, Array]:
    """The mapped points and their depths."""
    matrix = matrix.astype(points.dtype)
    mapped = matrix[:, :, :2] @ points + matrix[:, :, 2:]
    depth = mapped[:, 2:]
    if not depth.min(initial=1) >= 1e-6:
        depth[np.abs(depth) < 1e-6] = 1e-6  # the horizon goes far away, but not to infinity
    return mapped[:, :2] / depth, depth


class Translation(MatrixGroup):
    """Eq. 24a."""

    n_parameters = 2

    def matrix(self, parameters: Array) -> Array:
        return zoom(np.ones(len(parameters)), parameters)


class Rotation(MatrixGroup):
    """Eq. 32. The parameter is in radians."""

    n_parameters = 1

    def matrix(self, parameters: Array) -> Array:
        return rotation_matrix(parameters[:, 0])

    def starts(self, count: int) -> Array:
        return np.linspace(0, 2 * np.pi, min(count, 8), endpoint=False)[:, None]


class Scaling(MatrixGroup):
    """Eq. 39. The parameter is the logarithm of the scale."""

    n_parameters = 1

    def matrix(self, parameters: Array) -> Array:
        return zoom(np.exp(parameters[:, 0]))


class Triangular(MatrixGroup):
    """The restricted affine group, Eq. 5a: log g11, g21 and log g22."""

    n_parameters = 3

    def matrix(self, parameters: Array) -> Array:
        first, shear, second = parameters.T
        return affine(np.stack([np.exp(first), 0 * shear, shear, np.exp(second)], -1).reshape(-1, 2, 2))


class Perspective(MatrixGroup):
    """The restricted projective group, Eq. 54a. The parameters are p."""

    n_parameters = 2

    def matrix(self, parameters: Array) -> Array:
        matrix = zoom(np.ones(len(parameters)))
        matrix[:, 2, :2] = parameters
        return matrix

    def starts(self, count: int) -> Array:
        rings = [0.2 * ring * np.exp(2j * np.pi * np.arange(6 * ring) / (6 * ring)) for ring in (1, 2, 3)]
        p = np.concatenate([[0], *rings])[:count]
        return np.c_[p.real, p.imag]


class Similarity(MatrixGroup):
    """The shift t, then a and b in x -> (1 + a + ib) x + t."""

    n_parameters = 4

    def matrix(self, parameters: Array) -> Array:
        a, b = 1 + parameters[:, 2], parameters[:, 3]
        return affine(np.stack([a, -b, b, a], -1).reshape(-1, 2, 2), parameters[:, :2])

    def gradient(self, parameters: Array, points: Array, slope: Array) -> Array:
        x, y, along_x, along_y = points[:, 0], points[:, 1], slope[:, 0], slope[:, 1]
        return np.stack([along_x, along_y, along_x * x + along_y * y, along_y * x - along_x * y], 1)


def monomials(points: Array, degree: int) -> Array:
    """1, x, y, x^2, xy, y^2, ... up to ``degree``, with shape (m, terms, n)."""
    terms = np.empty((len(points), (degree + 1) * (degree + 2) // 2, points.shape[-1]), points.dtype)
    terms[:, 0], terms[:, 1:3] = 1, points
    for order in range(2, degree + 1):
        start = order * (order + 1) // 2
        np.multiply(terms[:, start - order : start], points[:, :1], out=terms[:, start : start + order])
        np.multiply(terms[:, start - 1], points[:, 1], out=terms[:, start + order])
    return terms


def _from_entries(parameters: Array) -> Array:
    return (parameters @ _ENTRIES[: parameters.shape[1]]).reshape(-1, 3, 3) + _IDENTITY


def _linear_gradient(points: Array, slope: Array, terms: int) -> Array:
    """The first six of ``terms`` rows: those of `Affine`."""
    gradient = np.empty((len(slope), terms, slope.shape[-1]), np.result_type(points, slope))
    gradient[:, :2] = slope
    np.multiply(slope, points[:, :1], out=gradient[:, 2:4])
    np.multiply(slope, points[:, 1:], out=gradient[:, 4:6])
    return gradient


class Affine(MatrixGroup):
    """Eq. 2: the shift t, then the columns of G - 1."""

    n_parameters = 6

    def matrix(self, parameters: Array) -> Array:
        return _from_entries(parameters[:, :6])

    def apply(self, parameters: Array, points: Array) -> Array:
        return move(self.matrix(parameters), points)

    def gradient(self, parameters: Array, points: Array, slope: Array) -> Array:
        return _linear_gradient(points, slope, 6)


class Projective(MatrixGroup):
    """Eq. 1: the parameters of `Affine`, then p."""

    n_parameters = 8

    def matrix(self, parameters: Array) -> Array:
        return _from_entries(parameters)

    def gradient(self, parameters: Array, points: Array, slope: Array) -> Array:
        mapped, depth = _homography(self.matrix(parameters), points)
        slope = slope / depth
        gradient = _linear_gradient(points, slope, 8)
        np.multiply(-(slope[:, :1] * mapped[:, :1] + slope[:, 1:] * mapped[:, 1:]), points, out=gradient[:, 6:])
        return gradient

    def starts(self, count: int) -> Array:
        return np.pad(Perspective().starts(count), ((0, 0), (6, 0)))


class Flexible(Group):
    """Eq. 56b: the parameters of `Affine`, then H and J, as one (x, y) pair for each of the `monomials`."""

    def __init__(self, degree: int = 3, quadratic_penalty: float = 1.0, cubic_penalty: float = 1.0) -> None:
        self.degree = degree
        self.n_parameters = (degree + 1) * (degree + 2)
        self.penalties = (0.0, 0.0, quadratic_penalty, cubic_penalty)

    def apply(self, parameters: Array, points: Array) -> Array:
        weights = parameters.reshape(len(parameters), -1, 2).swapaxes(1, 2).astype(points.dtype)
        return points + weights @ monomials(points, self.degree)

    def gradient(self, parameters: Array, points: Array, slope: Array) -> Array:
        return (monomials(points, self.degree)[:, :, None] * slope[:, None]).reshape(len(slope), -1, slope.shape[-1])

    def starts(self, count: int) -> Array:
        """Opposite pairs of random bends, gentle ones first."""
        pairs = (count - 1) // 2
        bends = np.random.default_rng(0).normal(size=(pairs, self.n_parameters - 6))
        bends *= np.linspace(0.07, 0.3, pairs)[:, None]
        both = np.stack([bends, -bends], 1).reshape(2 * pairs, self.n_parameters - 6)
        return np.pad(both, ((1, 0), (6, 0)))

    def penalty(self) -> Array:
        # The binomial makes these the norms of the tensors H and J, which a rotation leaves alone.
        weights = [self.penalties[n] / comb(n, k) for n in range(self.degree + 1) for k in range(n + 1)]
        return np.repeat(weights, 2)


GROUPS: dict[str, Group] = {
    "translation": Translation(),
    "rotation": Rotation(),
    "scaling": Scaling(),
    "triangular": Triangular(),
    "perspective": Perspective(),
    "similarity": Similarity(),
    "affine": Affine(),
    "projective": Projective(),
    "flexible": Flexible(),
}
VIEWING_GROUPS = ("similarity", "affine", "projective", "flexible")
