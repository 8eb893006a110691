"""Draw datasets/sample anew: python scripts/make_sample.py"""

from pathlib import Path

import numpy as np
from PIL import Image

from invrec import make_shapes, make_views
from invrec.synthetic import as_photograph


def table(shapes, rng):
    """A photograph of up to six objects, of which the last lies against the one before it."""
    views = make_views(shapes, range(len(shapes)), tilt=(0, 40), random_state=rng)[0]
    mass = np.zeros((400, 600), np.float32)
    for index, view in enumerate(views):
        x, y = 8 + 196 * (index % 3), 6 + 196 * (index // 3)
        while index == len(views) - 1 and x > 0 and np.sum((mass[y : y + 192, x : x + 192] > 0.5) & (view > 127)) < 80:
            x -= 2
        np.maximum(mass[y : y + 192, x : x + 192], view / 255, out=mass[y : y + 192, x : x + 192])
    return as_photograph(mass, rng)


folder, rng = Path(__file__).resolve().parents[1] / "datasets" / "sample", np.random.default_rng(0)
shapes, names = make_shapes()
shapes, names = [shapes[number] for number in (3, 5, 6, 9, 10, 11)], names[[3, 5, 6, 9, 10, 11]]
(folder / "examples").mkdir(parents=True, exist_ok=True)
for shape, name in zip(shapes, names, strict=True):
    Image.fromarray(shape).save(folder / "examples" / f"{name}.png")
    (folder / "photos" / name).mkdir(parents=True, exist_ok=True)
    for number, photograph in enumerate(make_views([shape], [name], 3, photograph=True, random_state=rng)[0], 1):
        Image.fromarray(photograph).save(folder / "photos" / name / f"{number}.jpg", quality=85)
Image.fromarray(table(shapes, rng)).save(folder / "table.jpg", quality=85)
