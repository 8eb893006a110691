"""Least squares for images and constraints, batched over many small problems."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from invrec.geometry.matrices import Array

Problem = Callable[[Array, Array], tuple[Array, Array, Array]]
"""From parameters (m, k) and the numbers of their problems to cost (m,), J'J (m, k, k) and J'r (m, k).

An infinite cost forbids those parameters.
"""


_MOST_RETREATS = 12  # from a start that is not allowed; after so many, nothing is left of it
_HEAD_START = 4  # one step in this many is taken before any rival is left behind


class Solution(NamedTuple):
    parameters: Array
    cost: Array
    initial_cost: Array
    converged: Array


def minimize(
    problem: Problem,
    start: Array,
    steps: int,
    *,
    tolerance: float = 0.01,
    enough: float = 0.0,
    retreat: Array | None = None,
    race: float = np.inf,
) -> Solution:
    """Levenberg-Marquardt. A step is kept only if it lowers the cost, so no problem ends worse than it began.

    A problem has converged when a step could gain less than ``tolerance`` of its cost, or its cost is at most
    ``enough``. A forbidden start is multiplied by ``retreat`` until it is allowed, a few times at most. Where the
    problems are rivals, one that costs ``race`` times the best after its first steps is left where it is.
    """
    parameters = np.array(start, float)
    count, width = parameters.shape
    active, identity = np.arange(count), np.eye(width)
    cost, curvature, slope = (np.array(part, float) for part in problem(parameters, active))
    for _ in range(_MOST_RETREATS):
        if retreat is None or not len(stuck := np.flatnonzero(~np.isfinite(cost))):
            break
        parameters[stuck] *= retreat
        cost[stuck], curvature[stuck], slope[stuck] = problem(parameters[stuck], stuck)
    initial_cost, damping, converged = cost.copy(), np.full(count, 1e-4), np.zeros(count, bool)
    active = active[np.isfinite(cost)]
    for remaining in range(steps, -1, -1):
        matrix, pull = curvature[active], slope[active]
        diagonal = matrix.diagonal(0, 1, 2)
        ridge = damping[active, None] * (diagonal + 1e-3 * diagonal.mean(1, keepdims=True)) + 1e-14
        step = np.linalg.solve(matrix + ridge[..., None] * identity, -pull[..., None])[..., 0]
        settled = (-(step * pull).sum(1) <= tolerance * cost[active]) | (cost[active] <= enough)
        converged[active[settled]] = True
        if steps - remaining >= max(steps // _HEAD_START, 1):
            settled |= cost[active] / race > cost.min()
        active, step = active[~settled], step[~settled]
        if not remaining or not len(active):
            break
        trial = parameters[active] + step
        new_cost, new_curvature, new_slope = problem(trial, active)
        better = new_cost < cost[active]
        kept = active[better]
        parameters[kept], cost[kept] = trial[better], new_cost[better]
        curvature[kept], slope[kept] = new_curvature[better], new_slope[better]
        damping[active] = np.where(better, damping[active] / 4, np.maximum(damping[active] * 8, 0.05))
    return Solution(parameters, cost, initial_cost, converged)


def normal_equations(jacobian: Array, residual: Array) -> tuple[Array, Array]:
    """J'J and J'r, from J' (m, k, n) and r (m, n)."""
    return jacobian @ jacobian.swapaxes(1, 2), (jacobian @ residual[..., None])[..., 0]


def solve(residuals: Callable[[Array], Array], start: Array, steps: int = 60, tolerance: float = 1e-7) -> Solution:
    """Seek a root of ``residuals``, from (m, k) to (m, r), from each start. NaN marks forbidden parameters.

    ``converged`` is true only at a root, where the residuals' norm is within ``tolerance``.
    """
    width, step = start.shape[1], 1e-6
    nudges = step * np.vstack([np.zeros(width), np.eye(width)])

    def problem(parameters: Array, _: Array) -> tuple[Array, Array, Array]:
        values = residuals((parameters[:, None] + nudges).reshape(-1, width)).reshape(len(parameters), width + 1, -1)
        allowed = np.asarray(np.isfinite(values).all((1, 2)))
        values = np.where(allowed[:, None, None], values, 0)
        cost = np.where(allowed, (values[:, 0] ** 2).sum(1), np.inf)
        return cost, *normal_equations((values[:, 1:] - values[:, :1]) / step, values[:, 0])

    solution = minimize(problem, start, steps, tolerance=1e-5, enough=tolerance**2)
    return solution._replace(converged=solution.cost <= tolerance**2)
