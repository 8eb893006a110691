"""Constraints that fix the perspective p of a whitened object (Section 4A)."""

from collections.abc import Callable

import numpy as np

from invrec.geometry.matrices import Array
from invrec.geometry.moments import affine_invariants, whitened_third_moments
from invrec.geometry.optimize import Solution, solve

_NEAREST_HORIZON = 0.15
_STARTS = np.array([[0, 0], *([0.16 * np.cos(a), 0.16 * np.sin(a)] for a in np.arange(6) * np.pi / 3)])

Constraint = Callable[[Array, Array], Array]


def balance(points: Array, weights: Array) -> Array:
    """The whitened mean of x |x|^2. Affine maps mix its two parts linearly, as Section 2E wants."""
    a, b, c, d = whitened_third_moments(points, weights).T
    return np.stack([a + c, b + d], -1)


def off_targets(targets: Array) -> Constraint:
    """Eq. 53b. The first invariant is of twice the degree of the second, so it is compared by its root."""

    def rooted(invariants: Array) -> Array:
        first = invariants[..., 0]
        return np.stack([first / np.sqrt(np.abs(first) + 1e-4), invariants[..., 1]], -1)

    return lambda points, weights: rooted(affine_invariants(points, weights)) - rooted(targets)


def find_perspective(points: Array, weights: Array, constraint: Constraint) -> tuple[Array, str | None]:
    """The p for which the points x / (1 + p.x) meet the constraint; or zero, and the reason why there is none."""

    def residuals(p: Array) -> Array:
        depth = 1 + p @ points
        in_front = depth.min(1) > _NEAREST_HORIZON
        depth[~in_front] = 1
        return np.where(in_front[:, None], constraint(points / depth[:, None], weights / depth**3), np.nan)

    starts = _STARTS if constraint is balance else np.vstack([_STARTS, 0.4 * _STARTS[1:, ::-1]])
    solution: Solution = solve(residuals, starts, steps=30, tolerance=1e-6)
    roots = solution.parameters[solution.converged]
    if not len(roots):
        return np.zeros(2), "no perspective meets the constraints"
    root = roots[np.linalg.norm(roots, axis=1).argmin()]
    slopes = (residuals(root + 1e-4 * np.eye(2)) - residuals(root[None])) / 1e-4
    is_flat = not np.isfinite(slopes).all() or np.linalg.svd(slopes, compute_uv=False)[1] < (0.06 if constraint is balance else 1e-3)
    if is_flat or np.abs(roots - root).max() > 0.02:
        return np.zeros(2), "more than one perspective meets the constraints"
    return root, None
