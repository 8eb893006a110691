"""Laying examples over a query by least squares, within the views that are allowed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from invrec.geometry.matrices import Array, move, pixel_grid, rotation_of, window
from invrec.geometry.optimize import Solution, minimize
from invrec.geometry.registration import Registration
from invrec.search.shapes.candidates import Candidates
from invrec.search.view import FINEST, View, finer
from invrec.search.views_allowed import ViewsAllowed


class Settings(NamedTuple):
    stiffness: float = 0.0005  # A squared unit of the group's penalty costs this much mismatch (Eq. 56c).
    rotation_slack: float = 1.0  # Noise may take a fit this many degrees past max_rotation.
    retreat: float = 0.75  # A start that folds a query is tried again with this share of its bend or perspective.
    exact: float = 1e-9  # No step could improve on this mismatch.
    unfolding_steps: int = 8  # A winner gets this many steps to come back from a fold.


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
        """These are the mismatches of the starts, for the candidates that were refined only on the finest canvas."""

    def refined(self, candidates: Candidates, stage: Stage) -> Candidates:
        problem = self._registration(candidates, stage.side)
        solution = minimize(
            problem, candidates.parameters, stage.steps, enough=SETTINGS.exact, retreat=self._retreat, race=stage.doubt
        )
        if stage.side == FINEST and np.array_equal(candidates.parameters, candidates.start):
            self._first_costs = dict(zip(map(bytes, candidates.frame), solution.initial_cost.tolist(), strict=True))
        return _moved(candidates, solution)

    def measured(self, candidates: Candidates) -> Candidates:
        """Measure the candidates' mismatch on the finest canvas, without refining them."""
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
            body, within_rotation = self.view_of(int(best.example[0])).body()[None], problem.allowed
            problem.allowed = lambda p, which: within_rotation(p, which) & self.allowed.group.unfolded(p, body)[0]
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
            allowed=self._rotation_limit(candidates),
        )

    def _rotation_limit(self, candidates: Candidates) -> Callable[[Array, Array], Array]:
        if self.allowed.max_rotation >= 180:
            return lambda _, which: np.ones(len(which), bool)
        from_query = candidates.frame[:, :2, :2] @ np.linalg.inv(self.query.frame[:2, :2])

        def rotations(parameters: Array, which: Array) -> Array:
            local = self.allowed.group.derivative(parameters, candidates.frame[which, :2, 2:])[:, 0]
            return np.abs(rotation_of(local @ from_query[which]))

        limits = np.maximum(
            rotations(candidates.parameters, np.arange(len(from_query))),
            self.allowed.max_rotation + SETTINGS.rotation_slack,
        )
        return lambda parameters, which: rotations(parameters, which) <= limits[which] + 1e-6


def _moved(candidates: Candidates, solution: Solution) -> Candidates:
    return replace(candidates, parameters=solution.parameters, mismatch=solution.cost, converged=solution.converged)
