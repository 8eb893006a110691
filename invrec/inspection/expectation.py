"""What a good part would look like in this very image: the golden sample under its light, blur and distortion."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from invrec.base.samples import luminance
from invrec.geometry.matrices import Array
from invrec.geometry.sampling import blur, derivatives, evenly_sampled, filled_from_nearest
from invrec.inspection.golden import GoldenSample


class Settings(NamedTuple):
    smoothing: float = 0.7  # Pixels of blur on both sides, against noise and resampling.
    most_blur: float = 3.0  # Pixels of blur that the camera may explain.
    rim: int = 3  # Pixels to either side of the outline, where the part and its background mix.
    fitted_pixels: int = 4000  # So many pixels are enough to fit the colours.
    outlier: float = 0.15  # Share of the contrast at which a difference counts half in a fit, as it may be a defect.
    least_marks: float = 0.5  # Share of their contrast in the example, with which a plain part's marks are expected.
    light_cells: int = 24  # Cells along the longer side on which the light is evened out.
    light_reach: float = 2.5  # Cells of blur. A shadow is wider, and a defect narrower.
    dark: float = 40.0  # Grey levels that are added before a ratio is taken, so that black has one too.
    flow_cell: int = 8  # Pixels a side of the cells on which the distortion is measured.
    flow_reach: float = 2.0  # Cells of blur. A distortion is smoother than a defect.
    flow_damping: float = 0.05  # Share of the mean squared gradient, which keeps a bare place from moving.
    flow_steps: int = 2  # Each explains about a pixel.


SETTINGS = Settings()


class Expectation(NamedTuple):
    """Planes of the golden sample's shape, with the image's channels, in grey levels."""

    seen: Array
    """The image, aligned."""
    expected: Array
    own: Array
    """The colours of the part, running on past its outline."""
    ground: Array
    """The colour of the background; or the usual one of a whole image."""
    contrast: float
    blur: float
    """The pixels by which the sharper of the two was blurred."""


def expectation_of(golden: GoldenSample, seen: Array, weights: Array) -> Expectation:
    """``seen`` is the image in the golden sample's frame. Only the pixels with ``weights`` are fitted."""
    from invrec.search.scene.planes import edge_width  # It loads Numba, which `import invrec` must not wait for.

    seen = _blurred(seen, SETTINGS.smoothing)
    own, ground, expected = _coloured(golden, seen, weights)
    expected, is_counted = _blurred(expected, SETTINGS.smoothing), weights[::2, ::2] > 0
    contrast = max(float(np.ptp(each[::2, ::2][is_counted])) for each in planes_of(expected)) + 1
    light = _light(seen, expected, weights * golden.opacity, contrast)
    if golden.has_outline:
        own = _lit(own, light)
        ground = _ground_as_seen(golden, seen, own, _lit(ground, light))
        expected = _blurred(ground + golden.opacity[..., None] * (own - ground), SETTINGS.smoothing)
        # The edges of a cluttered background say nothing of the camera's blur.
        near = weights * cv2.dilate(golden.opacity, None, iterations=SETTINGS.rim)
    else:
        own = expected = _lit(expected, light)
        ground, near = _lit(ground, light), weights
    wider = edge_width(_grey(seen), near) - edge_width(_grey(expected), near)
    sigma = min(abs(wider) ** 0.5, SETTINGS.most_blur)
    seen, expected = (seen, _blurred(expected, sigma)) if wider > 0 else (_blurred(seen, sigma), expected)
    return Expectation(_aligned(seen, expected, near, contrast), expected, own, ground, contrast, sigma)


def _coloured(golden: GoldenSample, seen: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The part's colours, the background's, and the two together, by a robust linear fit in each channel."""
    picture = golden.picture if golden.picture.shape[2] <= seen.shape[2] else _grey(golden.picture)[..., None]
    rows = evenly_sampled(weights > 0, SETTINGS.fitted_pixels)
    opacity, holes = golden.opacity.ravel()[rows], golden.holes.ravel()[rows]
    textures, targets = (each.reshape(weights.size, -1)[rows].T for each in (_blurred(picture, 1), seen))
    mean = np.average(textures, 1, opacity + 1e-6).astype(np.float32)
    textures = textures - mean[:, None]
    columns = np.stack(np.broadcast_arrays(opacity, opacity * textures, 1 - opacity, holes), 2)
    columns, trust = np.broadcast_to(columns, (len(targets), *columns.shape[1:])), np.ones(len(rows))
    for _ in range(3):
        weighted = columns.swapaxes(1, 2) * trust
        terms = np.linalg.solve(weighted @ columns + 1e-3 * np.eye(4), weighted @ targets[..., None])
        fitted = (columns @ terms)[..., 0]
        trust = _trust(np.abs(fitted - targets).max(0), float(np.ptp(fitted, axis=1).max()) + 1)
    level, gain, ground, in_holes = terms[..., 0].T.astype(np.float32)
    if golden.faint_marks_contrast:  # Otherwise a fit would explain a missing mark by expecting none.
        gain = np.maximum(gain, SETTINGS.least_marks * np.abs(level - ground).max() / golden.faint_marks_contrast)
    own = gain * picture + (level - gain * mean)
    if not golden.has_outline:
        return own, np.median(fitted, 1).astype(np.float32), own
    ground = ground + in_holes * golden.holes[..., None]
    return own, ground, ground + golden.opacity[..., None] * (own - ground)


def _ground_as_seen(golden: GoldenSample, seen: Array, own: Array, usual: Array) -> Array:
    """The background may be cluttered, so it is taken from the image, and carried on under the part and its lumps."""
    is_near = cv2.dilate((golden.opacity > 0.5).view(np.uint8), None, iterations=SETTINGS.rim).view(bool)
    is_hidden = is_near | is_nearer(seen, own, usual)
    return usual if is_hidden.all() else np.atleast_3d(filled_from_nearest(seen, is_hidden))


def is_nearer(colours: Array, wanted: Array, other: Array) -> Array:
    """Which pixels have the ``wanted`` colour: they lie within half of the way from it to the ``other``."""
    own, between = (np.einsum("yxc,yxc->yx", each, each) for each in (colours - wanted, other - wanted))
    return 4 * own < between


def _light(seen: Array, expected: Array, weights: Array, contrast: float) -> Array:
    """A smooth factor from the expected brightness to the one that is seen."""
    scale = SETTINGS.light_cells / max(weights.shape)
    cells = [max(round(scale * side), 1) for side in weights.shape[::-1]]
    step = max(round(0.125 / scale), 1)  # Eight samples across a cell are enough.
    full, weights = weights.shape[::-1], weights[::step, ::step]
    seen, expected = (np.maximum(_grey(each[::step, ::step]), 0) + SETTINGS.dark for each in (seen, expected))
    light = np.ones_like(weights)
    for _ in range(3):
        trusted = weights * _trust(np.abs(seen - light * expected), contrast) * expected
        sums = [cv2.resize(trusted * each, cells, interpolation=cv2.INTER_AREA) for each in (seen, expected)]
        above, below = (blur(each, SETTINGS.light_reach) + np.float32(1e-3) for each in sums)
        light = cv2.resize(above / below, weights.shape[::-1])
    return cv2.resize(light, full)[..., None]


def _lit(colours: Array, light: Array) -> Array:
    lit = light * (colours + np.float32(SETTINGS.dark))
    lit -= SETTINGS.dark
    return lit


def _aligned(seen: Array, expected: Array, weights: Array, contrast: float) -> Array:
    """The image, moved by a smooth flow onto what is expected. This is Lucas and Kanade's method in every cell."""
    size, side = weights.shape[::-1], SETTINGS.flow_cell // 2
    cells = np.maximum(np.rint(np.divide(size, SETTINGS.flow_cell)).astype(int), 1)
    # The flow is smooth, so it is measured at half the resolution, in whole cells, which OpenCV pools quickest.
    known, image, weights = (cv2.resize(each, side * cells) for each in (_grey(expected), _grey(seen), weights))

    def pooled(plane: Array) -> Array:
        return blur(cv2.resize(plane, cells, interpolation=cv2.INTER_AREA), SETTINGS.flow_reach)

    across, down = derivatives(known)
    by_x, by_y = weights * across, weights * down
    xx, xy, yy = pooled(by_x * across), pooled(by_x * down), pooled(by_y * down)
    damping = SETTINGS.flow_damping * float((xx + yy).mean()) + 1e-6
    xx, yy = xx + damping, yy + damping
    flow, largest = np.zeros((2, *xx.shape), np.float32), 2 * SETTINGS.outlier * contrast
    for step in range(SETTINGS.flow_steps):
        error = (known - (_moved(image, flow) if step else image)).clip(-largest, largest)
        x, y = pooled(by_x * error), pooled(by_y * error)
        flow += np.array([yy * x - xy * y, xx * y - xy * x]) / (xx * yy - xy * xy)
    return np.atleast_3d(_moved(seen, flow * (size / (side * cells)).astype(np.float32)[:, None, None]))


def _moved(image: Array, flow: Array) -> Array:
    """The image read at an offset from each pixel. ``flow`` holds the x and the y of that, on a coarser grid."""
    x, y = (cv2.resize(each, image.shape[1::-1]) for each in flow)
    return cv2.remap(image, x, y, cv2.INTER_LINEAR | cv2.WARP_RELATIVE_MAP, borderMode=cv2.BORDER_REPLICATE)


def _trust(differences: Array, contrast: float) -> Array:
    return 1 / (1 + np.square(np.square(differences / (SETTINGS.outlier * contrast))))


def planes_of(image: Array) -> Sequence[Array]:
    return [image[..., 0]] if image.shape[2] == 1 else cv2.split(image)


def _grey(planes: Array) -> Array:
    return np.ascontiguousarray(planes[..., 0]) if planes.shape[2] == 1 else luminance(np.ascontiguousarray(planes))


def _blurred(planes: Array, sigma: float) -> Array:
    return np.atleast_3d(blur(planes, max(sigma, 0.01), repeat_border=True))
