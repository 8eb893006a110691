"""Objects of our own drawing, and new views of any objects with their true poses."""

from typing import Any

import cv2
import numpy as np

from invrec.base.samples import as_mass, read_image, read_samples
from invrec.errors import check_choice, check_number
from invrec.geometry.groups import VIEWING_GROUPS, Flexible
from invrec.geometry.matrices import Array, affine, project, rotation_matrix, zoom
from invrec.geometry.moments import mass_points
from invrec.geometry.sampling import blur, pull, warp

_FINE = 512  # pixels a side at which shapes are drawn, so that reducing them smooths their edges
_PAINTS = ((40, 70, 160), (30, 130, 110), (190, 50, 130), (245, 200, 40), (235, 235, 225), (240, 120, 30))
_OUTLINES = {
    "arrow": [(4, 40), (56, 40), (50, 16), (96, 50), (50, 84), (56, 60), (4, 60), (16, 50)],
    "bolt": [(40, 4), (74, 4), (56, 38), (80, 36), (26, 96), (42, 54), (20, 56)],
    "bracket": [(14, 6), (40, 6), (40, 56), (52, 68), (92, 68), (92, 94), (14, 94)],
    "flag": [(18, 4), (27, 4), (27, 10), (90, 14), (70, 32), (88, 54), (27, 52), (27, 96), (18, 96)],
    "key": [(30, 43), (96, 43), (96, 68), (87, 68), (87, 55), (78, 55), (78, 64), (69, 64), (69, 55), (30, 55)],
    "plate": [(6, 22), (74, 22), (94, 42), (94, 78), (60, 78), (60, 66), (44, 66), (44, 78), (6, 78)],
    "saw": [(6, 30), (94, 42), *[(94 - 7 * i, 54 + 1.4 * i + 9 * (i % 2)) for i in range(10)], (28, 80), (6, 80)],
    "spanner": [(8, 86), (56, 34), (90, 30), (70, 46), (18, 96)],
}
_DISCS = {
    "key": [(23, 49, 20, 1), (18, 49, 7, 0)],
    "plate": [(22, 38, 7, 0), (72, 52, 10, 0)],
    "bracket": [(27, 20, 6, 0), (78, 81, 6, 0)],
    "saw": [(17, 54, 6, 0)],
    "spanner": [(72, 28, 23, 1), (80, 19, 13, 0), (14, 88, 9, 1)],
    "moon": [(48, 50, 44, 1), (66, 42, 33, 0), (22, 62, 6, 0)],
    "badge": [(50, 50, 44, 1), (36, 38, 16, 0.45), (68, 56, 10, 0.65), (44, 74, 7, 0.35)],
}


def make_shapes() -> tuple[list[Array], Array]:
    """Twelve objects, light on black, and their names. They need no download.

    Examples
    --------
    >>> from invrec import make_shapes
    >>> shapes, names = make_shapes()
    >>> shapes[0].shape, str(names[0])
    ((136, 136), 'arrow')
    """
    t = np.linspace(0, 2 * np.pi, 360, endpoint=False)
    radii = {
        "gear": 36 + 8 * np.tanh(4 * np.sin(7 * t)),
        "leaf": 28 + 11 * np.cos(2 * t) + 5 * np.cos(5 * t + 1) + 3 * np.sin(t),
    }
    outlines = _OUTLINES | {name: 50 + radius[:, None] * np.c_[np.cos(t), np.sin(t)] for name, radius in radii.items()}
    discs: dict[str, Any] = _DISCS | {"gear": [(50, 50, 12, 0)]}
    names, shapes, unit = sorted({*outlines, *discs}), [], _FINE / 100
    for name in names:
        image = np.zeros((_FINE, _FINE), np.uint8)
        if name in outlines:
            cv2.fillPoly(image, [np.rint(np.array(outlines[name]) * unit).astype(np.int32)], 255)
        for x, y, radius, tone in discs.get(name, []):
            cv2.circle(image, (round(x * unit), round(y * unit)), round(radius * unit), round(255 * tone), cv2.FILLED)
        shapes.append(np.pad(cv2.resize(image, (128, 128), interpolation=cv2.INTER_AREA), 4))
    return shapes, np.array(names)


def make_views(
    X: Any,
    y: Any,
    views: int = 1,
    *,
    group: str = "affine",
    max_rotation: float = 180,
    tilt: tuple[float, float] = (10, 55),
    hidden: float = 0.0,
    photograph: bool = False,
    size: int = 192,
    random_state: Any = None,
) -> tuple[list[Array], Array, list[Array]]:
    """Random new views of objects that are on a zero background: the images, their labels and their true poses.

    Parameters
    ----------
    X, y
        The objects and their labels.
    views : int, default=1
        How many of each object.
    group : {"similarity", "affine", "projective", "flexible"}, default="affine"
        The pose of a flexible view leaves out its bend.
    max_rotation : float, default=180
    tilt : (float, float), default=(10, 55)
        The range of tilts, in degrees.
    hidden : float, default=0
        The share of each object's area to hide behind a straight edge.
    photograph : bool, default=False
        Whether to show the objects dark on unevenly lit, noisy paper, in RGB.
    size : int, default=192
    random_state : int, numpy Generator or None, default=None

    Examples
    --------
    >>> from invrec import make_shapes, make_views
    >>> images, labels, poses = make_views(*make_shapes(), views=2, random_state=0)
    >>> len(images), images[0].shape, poses[0].shape
    (24, (192, 192), (3, 3))
    """
    check_choice("group", group, VIEWING_GROUPS)
    check_number("views", views, 1, whole=True)
    check_number("hidden", hidden, 0, 0.95)
    check_number("size", size, 32, 8192, whole=True)
    rng, samples, images, poses = np.random.default_rng(random_state), read_samples(X), [], []
    if len(y) != len(samples):
        raise ValueError(f"X has {len(samples)} samples, but y has {len(y)} labels.")
    for index, item in enumerate(samples.items):
        mass = as_mass(read_image(item))
        if np.count_nonzero(mass > 0) < 3:
            raise samples.blame(index, "there is no object to make views of")
        for _ in range(views):
            image, pose = _view(mass / mass.max(), group, max_rotation, tilt, size, rng)
            image = _hide(image, hidden, rng) if hidden else image
            images.append(as_photograph(image, rng) if photograph else np.rint(255 * image).astype(np.uint8))
            poses.append(pose)
    return images, np.repeat(y, views), poses


def _view(
    mass: Array, group: str, max_rotation: float, tilt: tuple[float, float], size: int, rng: Any
) -> tuple[Array, Array]:
    points = mass_points(mass)[0].T
    centre = points.mean(0)
    to_unit = np.linalg.inv(zoom(np.linalg.norm(points - centre, axis=1).max(), centre))
    lean = 0.0 if group == "similarity" else np.radians(rng.uniform(*tilt))
    camera = affine(np.diag([1, np.cos(lean)]))
    camera[2, 1] = 0.5 * np.sin(lean) * (group == "projective")
    axis = rng.uniform(0, 2 * np.pi)
    pose = (
        rotation_matrix(np.radians(rng.uniform(-max_rotation, max_rotation)) + axis)
        @ camera
        @ rotation_matrix(-axis)
        @ to_unit
    )
    seen = project(pose, points)
    span = np.ptp(seen, axis=0)
    scale = rng.uniform(0.55, 0.75) * size / span.max()
    pose = zoom(scale, 0.1 * size + rng.random(2) * (0.8 * size - scale * span) - scale * seen.min(0)) @ pose
    pose /= pose[2, 2]
    back = np.linalg.inv(pose)
    if group != "flexible":
        return cv2.resize(
            warp(mass, back @ zoom(0.5, (-0.25, -0.25)), (2 * size,) * 2), (size, size), interpolation=cv2.INTER_AREA
        ), pose
    bend = np.r_[np.zeros(6), rng.normal(0, 0.05, 14)][None]

    def source(pixels: Array) -> Array:
        inner = project(to_unit @ back, pixels).clip(-1.4, 1.4)
        return project(np.linalg.inv(to_unit), Flexible().apply(bend, inner.T[None])[0].T)

    return pull(mass, source, (size, size)), pose


def _hide(image: Array, share: float, rng: Any) -> Array:
    angle = rng.uniform(0, 2 * np.pi)
    rows, columns = np.indices(image.shape)
    depth = columns * np.cos(angle) + rows * np.sin(angle)
    return image * np.clip(depth - np.quantile(depth[image > 0.1], share), 0, 1).astype(np.float32)


def as_photograph(mass: Array, rng: Any) -> Array:
    """Mass from 0 to 1 as dark blue parts on unevenly lit paper, a little blurred and noisy. RGB."""
    rows, columns = np.indices(mass.shape) / max(mass.shape) - 0.5
    light = 0.82 + rng.uniform(-0.15, 0.15) * rows + rng.uniform(-0.15, 0.15) * columns - 0.1 * (rows**2 + columns**2)
    colour = light[..., None] * [1, 0.98, 0.92] * (1 - blur(mass, 0.6)[..., None] * [0.85, 0.78, 0.62])
    return np.rint(255 * (colour + rng.normal(0, 0.01, colour.shape)).clip(0, 1)).astype(np.uint8)


def lay_on(photograph: Array, shapes: list[Array], group: str, rng: Any) -> Array:
    """Up to six objects, each in a colour of its own, on an RGB photograph of 640 by 427."""
    views = make_views(shapes, range(len(shapes)), group=group, tilt=(0, 45), random_state=rng)[0]
    scene = photograph.astype(np.float32)
    for index, (view, colour) in enumerate(zip(views, _PAINTS, strict=False)):
        cover = np.zeros((*scene.shape[:2], 1), np.float32)
        x, y = 12 + 212 * (index % 3), 12 + 210 * (index // 3)
        cover[y : y + len(view), x : x + len(view), 0] = view / 255
        scene += cover * (np.array(colour, np.float32) - scene)
    return _through_a_lens(scene, rng)


def tilt_onto(photograph: Array, patch: Array, rng: Any) -> tuple[Array, Array]:
    """An RGB patch in a perspective view, on an RGB photograph; and its pose."""
    side = min(photograph.shape[:2])
    pose = _view(np.ones(patch.shape[:2], np.float32), "projective", 60, (35, 50), side, rng)[1]
    pose = zoom(1, ((photograph.shape[1] - side) / 2, 0)) @ pose
    layer = warp(
        np.dstack([patch, np.ones(patch.shape[:2])]).astype(np.float32), np.linalg.inv(pose), photograph.shape[:2]
    )
    return _through_a_lens(photograph * (1 - layer[..., 3:]) + layer[..., :3], rng), pose


def _through_a_lens(scene: Array, rng: Any) -> Array:
    soft = blur(scene.astype(np.float32), 0.6, repeat_border=True)
    return np.rint(soft + rng.normal(0, 2, scene.shape)).clip(0, 255).astype(np.uint8)
