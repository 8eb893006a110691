"""Curves in ``X``: point arrays from OpenCV or scikit-image, lists of those, and CSV files."""

import os
from typing import Any

import numpy as np

from invrec.base.samples import Samples, as_sequence
from invrec.errors import BadInput
from invrec.geometry.matrices import Array
from invrec.geometry.outlines import Curve, without_repeats
from invrec.io.curves import as_points, load_curve


def read_curve_samples(X: Any) -> Samples:
    items = as_sequence(X, "curves")
    if isinstance(items, np.ndarray) and items.dtype.kind not in "OU" and (items.ndim < 3 or items.shape[1:] == (1, 2)):
        raise ValueError(
            f"X must hold several curves, each (n, 2); got shape {items.shape}. Put a single one in a list: [X]."
        )
    return Samples(items)


def read_curves(item: Any, order: str, closed: bool | str) -> list[Curve]:
    """One sample: an array of points, a list of those, or the path of a CSV file."""
    if isinstance(item, str | os.PathLike):
        pieces = [load_curve(item)]
    else:
        several = isinstance(item, list | tuple) and len(item) > 0 and _is_piece(item[0])
        pieces = [as_points(piece)[:, :: -1 if order == "rc" else 1] for piece in (item if several else [item])]
    curves = [_curve(without_repeats(piece), closed) for piece in pieces if len(piece)]
    if max((len(curve.points) for curve in curves), default=0) < 3:
        raise BadInput("too few points: a curve needs at least three different ones")
    curves = [curve for curve in curves if len(curve.points) > 1]
    points = np.concatenate([curve.points for curve in curves])
    longer, shorter = np.linalg.svd(points - points.mean(0), compute_uv=False)
    if shorter < 1e-3 * longer:
        raise BadInput("the curve is a straight line, which has no shape")
    return sorted(curves, key=lambda curve: -curve.length())


def _is_piece(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim >= 2
    return isinstance(value, list | tuple) and len(value) > 1 and not np.isscalar(value[0])


def _curve(points: Array, closed: bool | str) -> Curve:
    steps, gap = np.linalg.norm(np.diff(points, axis=0), axis=1), np.linalg.norm(points[-1] - points[0])
    returns = len(points) > 2 and gap <= 1e-9 * steps.sum()
    is_closed = len(points) > 2 and (gap <= 1.001 * steps.max() if closed == "auto" else bool(closed))
    return Curve(points[:-1] if returns and is_closed else points, bool(is_closed))
