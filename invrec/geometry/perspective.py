"""Constraints that fix the perspective p of a whitened object (Section 4A)."""

from collections.abc import Callable

import numpy as np

from invrec.geometry.groups import Perspective
from invrec.geometry.matrices import Array, determinant, stretches
from invrec.geometry.moments import affine_invariants, whitened_third_moments
from invrec.geometry.optimize import solve

_NEAREST_HORIZON = 0.15  # depth of any point, where the centre's is 1; nearer, moments blow up
_STARTS = 0.6 * Perspective().starts(19)  # no tilt, and two rings round it: there may be several roots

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

    solution = solve(residuals, _STARTS, steps=25, tolerance=1e-6)
    roots = solution.parameters[solution.converged]
    if not len(roots):
        return np.zeros(2), "no perspective meets the constraints"
    nudged = residuals((roots[:, None] + 1e-4 * np.eye(2)).reshape(-1, 2)).reshape(-1, 2, 2)
    slopes = np.nan_to_num(nudged - residuals(roots)[:, None]) / 1e-4
    # Section 2C asks for only one root among the views that occur, so take the one whose horizon is furthest.
    harshness = -(roots @ points).min(1)
    if constraint is balance:
        harshness += 0.1 * (
            (determinant(slopes) < 0) | (slopes.trace(0, 1, 2) > 0)
        )  # saddles come and go with the view
    best = harshness.argmin()
    rivals = (harshness < harshness[best] + 0.01) & (np.abs(roots - roots[best]).max(1) > 0.02)
    if rivals.any() or stretches(slopes[best])[1] < (0.1 if constraint is balance else 1e-3):
        return np.zeros(2), "more than one perspective meets the constraints"
    return roots[best], None
