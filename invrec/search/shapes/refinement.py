"""Laying examples over a query by least squares, within the views that are allowed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from invrec.geometry.matrices import Array, move, pixel_grid, turn_of, window
from invrec.geometry.optimize import Solution, minimize
from invrec.geometry.registration import Registration
from invrec.search.shapes.candidates import Candidates
from invrec.search.view import FINEST, View, finer
from invrec.search.views_allowed import ViewsAllowed


class Settings(NamedTuple):
    stiffness: float = 0.0005  # mismatch for a squared unit of the group's penalty (Eq. 56c)
    turn_slack: float = 1.0  # degrees past max_rotation, which noise explains
    retreat: float = 0.75  # a start that folds a query is tried again with this share of its bend or perspective
    exact: float = 1e-9  # a mismatch that no step could better
    unfolding_steps: int = 8  # that lead a winner back from a fold


SETTINGS = Settings()


class Stage(NamedTuple):
    """Refine, on a canvas of ``side``, at most ``width`` candidates within ``doubt`` times the best mismatch."""

    side: int
    width: int
    doubt: float
    steps: int


@dataclass
class Refiner:
    query: View
    view_of: Callable[[int], View]
    allowed: ViewsAllowed
    starts: Array

    def __post_init__(self) -> None:
        self._retreat = np.where(self.starts.any(0), SETTINGS.retreat, 1)
        self._first_costs: dict[bytes, float] = {}
        """At the finest side, of those that were refined there from their starts."""

    def refined(self, candidates: Candidates, stage: Stage) -> Candidates:
        problem = self._registration(candidates, stage.side)
        solution = minimize(
            problem, candidates.parameters, stage.steps, enough=SETTINGS.exact, retreat=self._retreat, race=stage.doubt
        )
        if stage.side == FINEST and np.array_equal(candidates.parameters, candidates.start):
            self._first_costs = dict(zip(map(bytes, candidates.frame), solution.initial_cost.tolist(), strict=True))
        return _moved(candidates, solution)

    def measured(self, candidates: Candidates) -> Candidates:
        """With their mismatch on the finest canvas, as they lie."""
        costs = self._registration(candidates, FINEST).cost(candidates.parameters)
        return replace(candidates, mismatch=costs)

    def safe(self, best: Candidates) -> tuple[Candidates, float]:
        """The winner with a warp that folds no part of the example either, and is no worse than its start.

        Also returns the mismatch of that start.
        """
        if len(self.starts) == 1 and (known := self._first_costs.get(bytes(best.frame[0]))) is not None:
            return best, known
        problem = self._registration(best, FINEST)
        if len(self.starts) > 1:
            body, within_turn = self.view_of(int(best.example[0])).body()[None], problem.allowed
            problem.allowed = lambda p, which: within_turn(p, which) & self.allowed.group.unfolded(p, body)[0]
            if not problem.allowed(best.parameters, np.zeros(1, int))[0]:
                best = _moved(best, minimize(problem, best.parameters, SETTINGS.unfolding_steps, retreat=self._retreat))
        start = minimize(problem, best.start, 0, retreat=self._retreat)
        return _moved(best, start) if start.cost[0] < best.mismatch[0] else best, float(start.cost[0])

    def _registration(self, candidates: Candidates, side: int) -> Registration:
        examples = sorted(set(candidates.example.tolist()))
        query, views, image_of = (
            self.query,
            list(map(self.view_of, examples)),
            np.searchsorted(examples, candidates.example),
        )
        layers = max(view.n_layers for view in [query, *views])
        fixed = np.zeros((layers, side, side), np.float32)
        fixed[: query.n_layers] = query.canvas(side)
        moving = np.zeros((len(views), layers, finer(side), finer(side), 3), np.float32)
        for planes, view in zip(moving, views, strict=True):
            planes[: view.n_layers] = view.planes(side)
        return Registration(
            self.allowed.group,
            fixed,
            moving,
            image_of,
            points=move(candidates.frame @ window(side, query.extent), pixel_grid(side, side)),
            to_moving=np.array([view.to_canvas(finer(side)) for view in views])[image_of],
            weight=query.weight(side),
            stiffness=SETTINGS.stiffness,
            allowed=self._turn_limit(candidates),
        )

    def _turn_limit(self, candidates: Candidates) -> Callable[[Array, Array], Array]:
        if self.allowed.max_rotation >= 180:
            return lambda _, which: np.ones(len(which), bool)
        from_query = candidates.frame[:, :2, :2] @ np.linalg.inv(self.query.frame[:2, :2])

        def turns(parameters: Array, which: Array) -> Array:
            local = self.allowed.group.derivative(parameters, candidates.frame[which, :2, 2:])[:, 0]
            return np.abs(turn_of(local @ from_query[which]))

        limits = np.maximum(
            turns(candidates.parameters, np.arange(len(from_query))), self.allowed.max_rotation + SETTINGS.turn_slack
        )
        return lambda parameters, which: turns(parameters, which) <= limits[which] + 1e-6


def _moved(candidates: Candidates, solution: Solution) -> Candidates:
    return replace(candidates, parameters=solution.parameters, mismatch=solution.cost, converged=solution.converged)
