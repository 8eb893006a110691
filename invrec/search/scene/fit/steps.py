"""One Gauss-Newton step on a pose, within a kernel."""

import numpy as np

from invrec.geometry.compiled import helper
from invrec.geometry.matrices import Array


@helper
def solved(hessian: Array, gradient: Array) -> Array:
    """Solve a positive definite system by elimination in place. Calling LAPACK would take longer."""
    size = len(gradient)
    for i in range(size):
        for j in range(i + 1, size):
            factor = hessian[j, i] / hessian[i, i]
            gradient[j] -= factor * gradient[i]
            for k in range(i, size):
                hessian[j, k] -= factor * hessian[i, k]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            gradient[i] -= hessian[i, k] * gradient[k]
        gradient[i] /= hessian[i, i]
    return gradient


@helper
def move(pose: Array, generators: Array, step: Array) -> None:
    """Apply a step before the pose, in place. The first eight columns of ``generators`` are a matrix's entries."""
    change, old = np.zeros(9), pose.copy()
    for parameter in range(len(generators)):
        for entry in range(8):
            change[entry] += step[parameter] * generators[parameter, entry]
    for i in range(3):
        for j in range(3):
            for k in range(3):
                pose[i, j] += old[i, k] * change[3 * k + j]
    depth = pose[2, 2]
    for i in range(3):
        for j in range(3):
            pose[i, j] /= depth
