"""What a normalizer removed from a sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from invrec.geometry.matrices import Array


@dataclass(frozen=True, eq=False)
class Frame:
    """One sample's frame. ``np.asarray(frame)`` is its matrix.

    Attributes
    ----------
    matrix : array of shape (3, 3)
        From the pixels of the normalized image to those of the sample: the paper's N, with M included. For a curve,
        from normalized points to its own; for a sphere, the rotation from normalized directions to its own.
    angle : float
        The turn that was removed, in degrees, clockwise on a screen.
    symmetry : int
        N if the object looks the same after 1/N of a turn; 0 if after any turn; 1 if no turn was sought.
    decisiveness : float
        From 0, where another turn would have done as well, to 1.
    mirrored : bool
    gain : float
        What the pixels were multiplied by (Eq. 18).
    converged : bool
        Whether the constraints were met. If not, ``reason`` says why, and what stands in for them.
    reason : str or None
    parameters : array or None
        For constraints that are solved numerically, the solution.

    Examples
    --------
    >>> from invrec import AffineNormalizer
    >>> oblong = np.pad(np.ones((20, 40)), 5)
    >>> AffineNormalizer().fit([oblong]).frames([oblong])[0].symmetry
    4
    """

    matrix: Array
    angle: float = 0.0
    symmetry: int = 1
    decisiveness: float = 1.0
    mirrored: bool = False
    gain: float = 1.0
    converged: bool = True
    reason: str | None = None
    parameters: Array | None = None

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.matrix, dtype)


Columns = dict[str, Any]
"""The fields of a batch of frames, each with one entry a sample."""


def frames_from(columns: Columns) -> list[Frame]:
    lists = [column.tolist() if getattr(column, "ndim", 0) == 1 else column for column in columns.values()]
    return [Frame(**dict(zip(columns, row, strict=True))) for row in zip(*lists, strict=True)]
