"""Whether an object on a plain background has its example's light and dark exchanged."""

from collections.abc import Callable

import numpy as np

from invrec.foreground.cutout import Cutout
from invrec.geometry.matrices import Array, project
from invrec.geometry.sampling import sample

OPPOSED = -0.2
"""A correlation below which light and dark are exchanged. Nearer to zero, colour has made the contrast."""


def is_inverted(example: Cutout, query: Cutout, to_query: Callable[[Array], Array]) -> bool:
    """``to_query`` carries points from the example's image to the query's."""
    if example.polarity and query.polarity:
        return example.polarity != query.polarity
    points = example.inner_points()
    places = project(np.linalg.inv(query.to_image), to_query(project(example.to_image, points)))
    known, seen = (
        sample(each.shading(), *at.T[:, None]).ravel() * (-1 if each.is_inverted else 1)
        for each, at in ((example, points), (query, places))
    )
    return bool(known @ seen < OPPOSED * np.linalg.norm(known) * np.linalg.norm(seen))
