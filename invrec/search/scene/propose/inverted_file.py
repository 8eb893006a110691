"""Nearest neighbours among millions of keypoint descriptors, as plain arrays that a model file can map into memory."""

from typing import NamedTuple

import numpy as np

from invrec.geometry.compiled import kernel
from invrec.geometry.matrices import Array


class Settings(NamedTuple):
    cells: int = 2048  # With this many k-means cells, each holds some 5,000 of the keypoints of 100,000 cards.
    rounds: int = 4  # This many rounds of k-means are enough, since exact cells would gain nothing.
    probed: int = 4  # Each query reads this many cells.
    rows_at_once: int = 4096  # The products of this many rows stay within 32 MB.


SETTINGS = Settings()

DIMENSIONS = 32  # This many of the 128 principal components are kept.
CODE_UNIT = 200
"""A code is a descriptor's principal components, times this, in bytes."""


class Vocabulary(NamedTuple):
    """The principal axes and the cells. They are learned from the first examples, and serve for all later ones."""

    mean: Array
    axes: Array
    centres: Array

    @classmethod
    def of(cls, descriptors: Array) -> "Vocabulary":
        """Learn it from RootSIFT descriptors, of which there may be none."""
        descriptors = np.vstack([descriptors, np.zeros((1, 128), np.float32)])
        axes = np.linalg.eigh(np.cov(descriptors.T, bias=True))[1][:, -DIMENSIONS:].astype(np.float32)
        vocabulary = cls(descriptors.mean(0), np.ascontiguousarray(axes), np.empty(0))
        codes = vocabulary.codes(descriptors).astype(np.float32)
        centres = codes[np.random.default_rng(0).permutation(len(codes))[: SETTINGS.cells]]
        for _ in range(SETTINGS.rounds):
            cells = vocabulary._replace(centres=centres).cells(codes)[:, 0]
            sums = np.stack([np.bincount(cells, column, len(centres)) for column in codes.T], 1)
            centres = ((sums + centres) / (np.bincount(cells, minlength=len(centres)) + 1)[:, None]).astype(np.float32)
        return vocabulary._replace(centres=centres)

    def codes(self, descriptors: Array) -> Array:
        return np.rint((descriptors - self.mean) @ self.axes * CODE_UNIT).clip(-127, 127).astype(np.int8)

    def cells(self, codes: Array, count: int = 1) -> Array:
        """The ``count`` nearest to each code."""
        found, halves = np.empty((len(codes), min(count, len(self.centres))), np.int64), (self.centres**2).sum(1) / 2
        for start in range(0, len(codes), SETTINGS.rows_at_once):
            nearness = codes[start : start + SETTINGS.rows_at_once].astype(np.float32) @ self.centres.T - halves
            for rank in range(found.shape[1]):
                found[start : start + SETTINGS.rows_at_once, rank] = best = nearness.argmax(1)
                nearness[np.arange(len(best)), best] = -np.inf
        return found


def nearest(vocabulary: Vocabulary, codes: Array, starts: Array, descriptors: Array, count: int) -> tuple[Array, Array]:
    """The rows of ``codes``, which lie cell by cell from ``starts``, and their squared distances; nearest first.

    Where there are fewer than ``count``, the rest are infinitely far.
    """
    queries = vocabulary.codes(descriptors)
    known = np.asarray(codes).view()
    known.flags.writeable = False  # A mapped file is read-only too, so one compiled kernel serves both.
    rows, squared = _nearest(known, starts, queries, vocabulary.cells(queries, SETTINGS.probed), count)
    return rows, squared / CODE_UNIT**2


@kernel
def _nearest(codes: Array, starts: Array, queries: Array, cells: Array, count: int) -> tuple[Array, Array]:
    rows, squared = np.zeros((len(queries), count), np.int64), np.full((len(queries), count), np.inf, np.float32)
    flat, query = codes.ravel(), np.empty(DIMENSIONS, np.int16)
    length = np.uint64(codes.shape[1])  # A constant would be unrolled, and then not vectorized.
    for n in range(len(queries)):
        for k in range(DIMENSIONS):
            query[k] = queries[n, k]
        for probe in range(cells.shape[1]):
            for row in range(starts[cells[n, probe]], starts[cells[n, probe] + 1]):
                total, first = np.int32(0), np.uint64(row * DIMENSIONS)
                for k in range(length):
                    difference = np.int16(query[k] - flat[first + k])
                    total = np.int32(total + np.int32(difference) * np.int32(difference))
                place = count - 1
                if total < squared[n, place]:
                    while place and total < squared[n, place - 1]:
                        rows[n, place], squared[n, place] = rows[n, place - 1], squared[n, place - 1]
                        place -= 1
                    rows[n, place], squared[n, place] = row, total
    return rows, squared
