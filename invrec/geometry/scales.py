"""Rules for the size of a centred image (Sections 3D and 5). Each gives a disc its standard deviation."""

import numpy as np

from invrec.geometry.matrices import Array


def by_powers(radii: Array, weights: Array, powers: tuple[float, float]) -> float:
    """Eq. 40b."""
    mu, nu = powers
    of_disc = 2 * ((nu + 2) / (mu + 2)) ** (1 / (mu - nu))
    return float(((weights @ radii**mu) / (weights @ radii**nu)) ** (1 / (mu - nu)) / of_disc)


def by_logarithm(radii: Array, weights: Array) -> float:
    """Eq. 43b."""
    return float(np.exp(weights @ np.log(radii) / weights.sum()) * np.sqrt(np.e) / 2)


def by_boundary(radii: Array, weights: Array, pixel: float) -> float:
    """Section 5: the outer boundary, at half the object's usual level. Coverage places it within a pixel."""
    cover = np.minimum(weights / np.quantile(weights, 0.75), 1)
    return float((radii + pixel * (cover - 0.5))[cover >= 0.3].max() / 2)
