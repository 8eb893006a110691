"""Reproduce the figures in docs/benchmarks.md, accuracy and time in one run, as Markdown tables."""

import argparse
import warnings
from pathlib import Path

import cv2
from threadpoolctl import threadpool_limits

from benchmarks import (
    accuracy,
    catalogues,
    comparison,
    cost,
    fixed,
    inspection,
    kinds,
    photographs,
    pipelines,
    varied,
    videos,
)

SECTIONS = {
    "scenes": photographs.scenes,
    "kinds": kinds.kinds,
    "fixed": fixed.fixed,
    "inspection": inspection.inspection,
    "calibration": kinds.calibration,
    "varied": varied.varied,
    "catalogue": catalogues.catalogue,
    "tracking": videos.tracking,
    "faces": photographs.faces,
    "objects": accuracy.objects,
    "curves": accuracy.curves,
    "handwriting": accuracy.handwriting,
    "examples": comparison.examples,
    "pipelines": pipelines.pipelines,
    "search": accuracy.search,
    "alternatives": comparison.alternatives,
    "scale": cost.scale,
    "machine": cost.machine,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that datasets/README.md describes")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--plot", type=Path, default=Path("benchmark.png"))
    parser.add_argument("--cards", type=int, default=30_000, help="how many the catalogue has")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    cv2.setNumThreads(1)
    with threadpool_limits(1):
        for name in options.only:
            print(f"\n## {name}\n", flush=True)
            SECTIONS[name](options)
