"""The two classifiers that a `LearnedSearch` can consult: a user's own, and our default."""

from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.base import clone

from invrec.features.descriptors import describe
from invrec.geometry.matrices import Array
from invrec.search.learned.colours import PALETTE_WIDTH, ClassColours, palette_row
from invrec.search.learned.kernel import KernelClassifier
from invrec.search.learned.trials import Subject

_USUAL_LOG_ODDS = 6.0  # The best class's usual lead is taken to be these log odds, which are about 400 to 1.


class EstimatorJudge:
    """Any scikit-learn classifier. It sees normalized images as rows, and the user's own labels."""

    sees_texture = False

    def __init__(self, estimator: Any, labels: Array) -> None:
        self.estimator, self.labels = estimator, labels
        self.sharpness = 1.0

    def extras(self, subject: Subject) -> Array:
        return np.empty(0, np.float32)

    def fit(self, rows: Array, classes: Array, upright: bool) -> None:
        self.estimator = clone(self.estimator).fit(rows, self.labels[classes])
        if not hasattr(self.estimator, "predict_proba") and hasattr(self.estimator, "decision_function"):
            # Decision values have no unit; the usual lead of the best class gives them one.
            ordered = np.sort(self._decisions(rows[:: len(rows) // 500 + 1]), 1)
            self.sharpness = _USUAL_LOG_ODDS / max(float(np.median(ordered[:, -1] - ordered[:, -2])), 1e-9)

    def opinions(self, rows: Array) -> tuple[Array, None]:
        if hasattr(self.estimator, "predict_proba"):
            return self.estimator.predict_proba(rows), None
        if hasattr(self.estimator, "decision_function"):
            return softmax(self.sharpness * self._decisions(rows), 1), None
        return (np.asarray(self.estimator.predict(rows))[:, None] == self.labels).astype(float), None

    def _decisions(self, rows: Array) -> Array:
        decisions = np.asarray(self.estimator.decision_function(rows))
        if decisions.ndim == 1:
            return np.c_[-decisions, decisions] / 2
        is_pairwise = any(
            name.endswith("decision_function_shape") and value == "ovo"
            for name, value in self.estimator.get_params().items()
        )
        if is_pairwise or decisions.shape[1] != len(self.labels):
            raise ValueError(
                "decision_function must give one column a class; for SVC, set decision_function_shape='ovr'."
            )
        return decisions


class DefaultJudge:
    """Kernel ridge regression on gradients, and on descriptions of the outline and the texture; then colour."""

    sees_texture = True

    def __init__(self, size: int) -> None:
        self.kernel, self.colours = KernelClassifier(size), ClassColours()

    def extras(self, subject: Subject) -> Array:
        view = subject.view
        blocks = describe(view.cutout.layers()[0], view.cutout.shading(), view.frame, view.extent)
        return np.concatenate([*blocks, palette_row(view.cutout.palette)])

    def fit(self, rows: Array, classes: Array, upright: bool) -> None:
        shapes, palettes = np.hsplit(rows, [-PALETTE_WIDTH])
        landmarks, log_odds = self.kernel.fit(shapes, classes, upright)
        self.colours.fit(palettes[landmarks], classes[landmarks], log_odds)

    def opinions(self, rows: Array) -> tuple[Array, Array]:
        shapes, palettes = np.hsplit(rows, [-PALETTE_WIDTH])
        decisions = self.kernel.decision_function(shapes)
        log_odds = self.kernel.log_odds(decisions)
        return softmax(log_odds - self.colours.nats(palettes, log_odds), 1), decisions
