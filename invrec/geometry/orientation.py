"""Rules for the turn and the hand of a centred image (Sections 2D, 3C and 5).

They work on harmonics: arrays (n, rings, orders) that hold each ring's mean of I exp(-i m phi).
"""

from typing import NamedTuple

import numpy as np

from invrec.geometry.matrices import Array
from invrec.geometry.sampling import polar_grid, ring_radii, sample

_TURNS = 360  # one a degree; a peak is interpolated between them
_TWIST = 0.3  # radians; any small turn does
_PRESENT = 0.04  # a harmonic below this share of the mean counts as vanishing


class Orientation(NamedTuple):
    angle: Array
    """In radians: the direction in the image that becomes the x axis."""
    symmetry: Array
    decisiveness: Array


def rings_of(canvases: Array, rings: int, angles: int) -> Array:
    """Square images, (n, side, side), on the rings of their inscribed circle, as (n, rings, angles)."""
    side = canvases.shape[1]
    x, y = (polar_grid(rings, angles, side / 2) + np.float32((side - 1) / 2)).reshape(2, rings, angles)
    return np.array([sample(canvas, x, y) for canvas in canvases])


def harmonics_of(rings: Array, orders: int) -> Array:
    return np.fft.rfft(rings, norm="forward")[..., :orders]


def symmetry_orders(harmonics: Array, radii: Array) -> Array:
    """The largest N for which next to all the angular energy is in multiples of N; 0 where there is none (Eq. 37)."""
    energy = (np.abs(harmonics) ** 2 * radii[:, None]).sum(1)
    angular = energy[:, 1:].sum(1, keepdims=True)
    orders = np.arange(1, energy.shape[1])
    stray = energy[:, 1:] @ (orders[:, None] % orders > 0)
    holds = (stray <= 0.03 * angular) & (stray <= 0.004 * (energy[:, :1] + angular)) | (stray <= 1e-5 * energy[:, :1])
    return np.where(angular[:, 0] <= 1e-4 * energy[:, 0], 0, (holds * orders).max(1))


def symmetry_order(layers: Array) -> int:
    """`symmetry_orders` for the layers of one object, (layers, side, side)."""
    rings = layers.shape[1] // 2
    harmonics = harmonics_of(rings_of(layers, rings, 256), 64).reshape(1, -1, 64)
    return int(symmetry_orders(harmonics, np.tile(ring_radii(rings, 1), len(layers)))[0])


def _weighted(harmonics: Array, area: Array, weight: Array) -> Array:
    """The integrals of Eq. 37b, as shares of the zeroth."""
    integrals = np.einsum("nrm,r->nm", harmonics, area * weight)
    return integrals / np.maximum(integrals[:, :1].real, 1e-30)


def profiles(coefficients: Array) -> Array:
    """The functions of direction that have these harmonics, without their means, one value a degree."""
    return np.fft.irfft(coefficients * (np.arange(coefficients.shape[-1]) > 0), _TURNS, norm="forward")


def _peak(profile: Array, symmetry: Array) -> Orientation:
    """The highest peak. It is decisive as far as it overtops every peak that symmetry does not explain."""
    rows, top = np.arange(len(profile)), profile.argmax(1)
    before, here, after = (profile[rows, (top + step) % _TURNS] for step in (-1, 0, 1))
    offset = (before - after) / np.minimum(2 * (before + after - 2 * here), -1e-30)
    period = (_TURNS / np.maximum(symmetry, 1))[:, None]
    apart = np.abs((np.arange(_TURNS) - top[:, None] + period / 2) % period - period / 2)
    rivals = (profile >= np.roll(profile, 1, 1)) & (profile >= np.roll(profile, -1, 1)) & (apart > 0.04 * period + 1)
    margin = 1 - np.where(rivals, profile, 0).max(1) / np.maximum(here, 1e-30)
    decided = (symmetry > 0) & (here > 1e-6)
    angle = (top + offset.clip(-1, 1)) * 2 * np.pi / _TURNS
    return Orientation(np.where(decided, angle, 0), symmetry, np.where(decided, margin.clip(0, 1), 0))


def by_profile(harmonics: Array, radii: Array, area: Array, mirror: bool) -> Orientation:
    """The peak of a smooth measure of how much lies in each direction: many harmonics, under two radial weights."""
    orders = np.arange(harmonics.shape[-1])
    taper = np.exp(-((orders / 7) ** 2) / 2)
    near, far = (_weighted(harmonics, area, radii**power) * taper for power in (1, 5))
    if not mirror:
        # A shape that is its own mirror has its peaks in equal pairs. Twisting one weight's profile against the
        # other's tells them apart. With ``mirror`` the twist would tell apart what should be the same.
        near = near * np.exp(1j * _TWIST * orders)
    return _peak(profiles(far + 1.5 * near), symmetry_orders(harmonics, area))


def by_harmonic(harmonics: Array, area: Array, weight: Array) -> Orientation:
    """Eq. 38: the phase of the first harmonic that does not vanish."""
    integrals = _weighted(harmonics, area, weight)[:, 1:]
    strength = np.abs(integrals)
    order = (strength >= np.minimum(np.maximum(_PRESENT, 0.3 * strength.max(1)), strength.max(1))[:, None]).argmax(1)
    chosen = integrals[np.arange(len(order)), order]
    symmetry = symmetry_orders(harmonics, area)
    # Phase leaves N directions. Where the shape lacks that symmetry, the other harmonics choose among them.
    steps = np.arange(strength.shape[1])
    options = (-np.angle(chosen)[:, None] + 2 * np.pi * steps) / (order[:, None] + 1)
    heights = np.take_along_axis(
        profiles(_weighted(harmonics, area, weight)), np.rint(np.degrees(options)).astype(int) % _TURNS, 1
    )
    angle = options[np.arange(len(order)), np.where(steps <= order[:, None], heights, -np.inf).argmax(1)]
    decided = (symmetry > 0) & (np.abs(chosen) > 1e-4)
    return Orientation(np.where(decided, angle, 0), symmetry, decided * np.abs(chosen) / (np.abs(chosen) + _PRESENT))


def by_ring(harmonics: Array, radii: Array, area: Array, radius: float) -> Orientation:
    """Section 5: the direction of the maximum on a ring."""
    taper = np.exp(-((np.arange(harmonics.shape[-1]) / 3) ** 2) / 2)  # a silhouette's maximum is a plateau
    band = np.exp(-(((radii - radius) / (0.15 * radius)) ** 2) / 2)
    return _peak(profiles(_weighted(harmonics, area, band) * taper), symmetry_orders(harmonics, area))


def is_left_handed(harmonics: Array, radii: Array, area: Array, angle: Array) -> Array:
    """The sign of Eq. 17's D: how the mass leans to one side of the direction ``angle``.

    A shape that is its own mirror leans to neither, and is left as it is.
    """
    orders = np.arange(harmonics.shape[-1])
    turned = harmonics * np.exp(1j * angle[:, None] * orders)[:, None]
    leans = np.concatenate([_weighted(turned, area, radii**power).imag[:, 1:8] for power in (0, 3)], 1)
    return (leans**3).sum(1) > 0.01**3
