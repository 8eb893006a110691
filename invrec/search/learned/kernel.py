"""The default classifier of the learned method. Its whole state is plain arrays, so model files need no pickle."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from invrec.features.descriptors import BLOCK_WEIGHTS, BLOCK_WIDTHS
from invrec.features.gradients import gradient_histograms
from invrec.geometry.matrices import Array
from invrec.search.rows import ranks_within


class Settings(NamedTuple):
    # The kernel is centred on at most this many examples. Inverting their matrix takes a second.
    most_landmarks: int = 3000
    # This is added to the kernel's diagonal, so that near copies of an example leave it invertible.
    ridge: float = 0.01
    # The gradients get one of these weights against the other blocks, chosen by leave-one-out error.
    gradient_weights: tuple[float, ...] = (0.06, 1.0, 4.0, 16.0)


SETTINGS = Settings()


class KernelClassifier:
    """Kernel ridge regression on a row's image, through its gradients, and on the blocks that follow it.

    Its outputs fall to zero away from the examples, so they measure fit too.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.state: dict[str, Array] = {}

    def fit(self, rows: Array, classes: Array, upright: bool) -> tuple[Array, Array]:
        """Returns the rows that are landmarks, and the `log_odds` that each gets when it is left out."""
        features, targets = self._features(rows), np.eye(classes.max() + 1)[classes]
        widths = [features.shape[1] - sum(BLOCK_WIDTHS), *BLOCK_WIDTHS]
        blocks = np.split(features, np.cumsum(widths)[:-1], 1)
        spreads = np.array([block.var(0).sum() for block in blocks])
        relevance = np.array([_relevance(block, classes) for block in blocks[1:]])
        chosen = np.sort(
            np.argsort(ranks_within(classes, np.arange(len(classes))), kind="stable")[: SETTINGS.most_landmarks]
        )
        # Leaving one example out at a time has a closed form, which picks the gradients' weight and the temperature.
        trials = []
        # An example that was turned to suit its class shows that class in its rotation, which no query will do.
        for weight in SETTINGS.gradient_weights if upright else SETTINGS.gradient_weights[:1]:
            shares = np.r_[weight, relevance * BLOCK_WEIGHTS]
            scales = np.repeat(np.sqrt(shares / shares.sum() / (2 * spreads + 0.002)), widths).astype(np.float32)
            landmarks = features[chosen] * scales
            inverse = np.linalg.inv(_kernel(landmarks, landmarks) + SETTINGS.ridge * np.eye(len(chosen)))
            weights = inverse @ targets[chosen]
            left_out = targets[chosen] - weights / inverse.diagonal()[:, None]
            trials.append((((left_out - targets[chosen]) ** 2).sum(), scales, weights, left_out))
        _, scales, weights, left_out = min(trials, key=lambda trial: trial[0])
        landmarks = features[chosen] * scales
        if len(chosen) < len(rows):
            weights = _all_examples(features * scales, targets, landmarks)
        sharpness = _sharpness(left_out, classes[chosen])
        self.state = {"scales": scales, "landmarks": landmarks, "weights": weights, "sharpness": np.array(sharpness)}
        return chosen, self.log_odds(left_out)

    def decision_function(self, rows: Array) -> Array:
        # In float32, a row's answer would depend on its place in the batch.
        features = (self._features(rows) * self.state["scales"]).astype(float)
        return _kernel(features, self.state["landmarks"]) @ self.state["weights"]

    def log_odds(self, decisions: Array) -> Array:
        return self.state["sharpness"] * decisions

    def _features(self, rows: Array) -> Array:
        images = rows[:, : self.size**2].reshape(-1, self.size, self.size)
        return np.hstack([gradient_histograms(images, 6, 8), rows[:, self.size**2 :]])


def _relevance(block: Array, classes: Array) -> float:
    """Return 1 for a block that varies between classes, and down to 0 for noise, such as a silhouette's texture."""
    counts, total = np.bincount(classes), float(block.var(0).sum())
    within = 0.0
    if len(block) > len(counts):
        within = sum(count * float(block[classes == c].var(0).sum()) for c, count in enumerate(counts)) / (
            len(block) - len(counts)
        )
    return float(np.clip(5 * (total - within) / (total + 0.01), 0, 1))


def _kernel(first: Array, second: Array) -> Array:
    middle = second[0]  # Subtracting one row keeps more of each distance in float32.
    first, second = first - middle, second - middle
    squared = (
        np.einsum("nd,nd->n", first, first)[:, None] + np.einsum("nd,nd->n", second, second) - 2 * (first @ second.T)
    )
    return np.exp(-0.7 * np.maximum(squared, 0).astype(float))


def _all_examples(features: Array, targets: Array, landmarks: Array) -> Array:
    """Weights on the landmarks alone that fit every example."""
    matrix = SETTINGS.ridge * (_kernel(landmarks, landmarks) + 1e-3 * np.eye(len(landmarks)))
    gradient = np.zeros((len(landmarks), targets.shape[1]))
    for start in range(0, len(features), 2000):
        block = _kernel(features[start : start + 2000], landmarks)
        matrix += block.T @ block
        gradient += block.T @ targets[start : start + 2000]
    return solve(matrix, gradient, assume_a="sym")


def _sharpness(left_out: Array, classes: Array) -> float:
    """The factor on the outputs that makes their softmax the best probabilities for examples left out."""
    rows = np.flatnonzero(np.bincount(classes)[classes] > 1)
    if not len(rows):
        return 10.0

    def loss(factor: float) -> float:
        return float(
            -log_softmax(factor * left_out[rows], 1)[np.arange(len(rows)), classes[rows]].sum() + 0.005 * factor**2
        )

    return float(minimize_scalar(loss, bounds=(1, 50), method="bounded").x)
