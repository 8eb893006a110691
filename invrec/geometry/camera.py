"""The orientation of a plane in space, from its pose (end of Section 4A)."""

import numpy as np

from invrec.geometry.matrices import Array, stretches


def tilt_of(linear: Array) -> Array:
    """The angle in degrees between a plane's normal and the line of sight, from its foreshortening."""
    larger, smaller = stretches(linear)
    return np.degrees(np.arccos(np.minimum(smaller / larger, 1)))


def plane_rotation(pose: Array, camera: Array, point: Array) -> Array:
    """The rotation from the plane's axes to the camera's. ``point`` is any point of the plane that is in view."""
    rays = np.linalg.solve(camera, pose)
    in_front = np.sign(rays[2] @ np.append(point, 1))
    left, _, right = np.linalg.svd(in_front * rays[:, :2], full_matrices=False)
    axes = left @ right
    return np.c_[axes, np.cross(axes[:, 0], axes[:, 1])]
