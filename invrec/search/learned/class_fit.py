"""How typical of each class a normalized image is.

A classifier's confidence cannot say: a wrong warp may look surer than the right one.
"""

from typing import NamedTuple

import numpy as np

from invrec.geometry.matrices import Array


class Settings(NamedTuple):
    # The least and the most principal components; within those, as many as a class has examples:
    dimensions: tuple[int, int] = (48, 120)
    # A class gets another Gaussian for so many examples, since digits are written in several ways:
    examples_a_style: int = 400
    most_styles: int = 4  # Gaussians of one class; more would cost time and gain nothing
    prior_weight: int = 60  # The other classes' spread counts as much as this many examples.


SETTINGS = Settings()


class ClassFit(NamedTuple):
    """A Gaussian for each class, or each style of a large one, on the principal components of gradient features."""

    mean: Array
    axes: Array
    centres: Array
    whiteners: Array
    """The whitening matrices lie side by side, as (dimensions, classes * styles * dimensions)."""
    offsets: Array
    """The offsets have the shape (classes, styles)."""
    rest_precision: Array
    """This is the inverse variance of what the components leave out."""

    @classmethod
    def of(cls, features: Array, classes: Array) -> "ClassFit":
        mean = features.mean(0)
        centred = features - mean
        spreads, axes = np.linalg.eigh((centred.T @ centred).astype(float) / len(features))
        counts = np.bincount(classes)
        kept = min(int(np.clip(np.median(counts), *SETTINGS.dimensions)), len(features), len(spreads))
        axes = axes[:, -kept:].astype(np.float32)
        scores = (centred @ axes).astype(float)
        styles = int(np.clip(counts.min() // SETTINGS.examples_a_style, 1, SETTINGS.most_styles))
        groups = _styles(scores, classes, styles)
        members = [scores[groups == number] for number in range(len(counts) * styles)]
        centres = np.array([rows.mean(0) for rows in members])
        deviations = scores - centres[groups]
        # With few examples a class, new ones stray further than these did.
        floor = 0.1 * (deviations**2).mean() + 0.002 * len(members) / len(features) + 1e-6
        pooled = deviations.T @ deviations / len(features) + floor * np.eye(kept)
        roots = np.linalg.cholesky(
            [
                ((rows - c).T @ (rows - c) + SETTINGS.prior_weight * pooled) / (len(rows) + SETTINGS.prior_weight)
                for rows, c in zip(members, centres, strict=True)
            ]
        )
        whiteners = np.linalg.inv(roots).swapaxes(1, 2)
        return cls(
            mean,
            axes,
            (centres[:, None] @ whiteners).ravel().astype(np.float32),
            np.concatenate(list(whiteners), 1).astype(np.float32),
            np.log(roots.diagonal(0, 1, 2)).sum(1).astype(np.float32).reshape(-1, styles),
            np.array(1 / np.trace(pooled) * kept, np.float32),
        )

    def components(self, features: Array) -> tuple[Array, Array]:
        """The scores on the components, and the squared length of the rest."""
        centred = features - self.mean
        scores = centred @ self.axes
        return scores, np.maximum((centred * centred).sum(1) - (scores * scores).sum(1), 0)

    def mismatch(self, features: Array) -> Array:
        """Minus the log density, up to a constant, (n, classes)."""
        scores, rest = self.components(features)
        white = (scores @ self.whiteners - self.centres).reshape(len(scores), *self.offsets.shape, -1)
        nearest = (np.einsum("ncsd,ncsd->ncs", white, white) / 2 + self.offsets).min(2)
        return nearest + self.rest_precision * rest[:, None] / 2


def _styles(scores: Array, classes: Array, count: int) -> Array:
    """Put each example in a group. A class has ``count`` groups, and none is empty."""
    from sklearn.cluster import KMeans  # It is slow to import, and only training needs it.

    groups = classes * count
    for number in range(classes.max() + 1 if count > 1 else 0):
        rows = np.flatnonzero(classes == number)
        if len(np.unique(scores[rows], axis=0)) < count:
            groups[rows] += np.arange(len(rows)) % count
        else:
            groups[rows] += KMeans(count, random_state=0).fit_predict(scores[rows])
    return groups
