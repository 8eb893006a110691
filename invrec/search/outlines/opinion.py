"""What an object's visible outline says, where its whole shape leaves room for something to be hidden."""

from typing import TYPE_CHECKING, NamedTuple

from invrec.foreground.cutout import Cutout
from invrec.search.outlines.contour import Contour
from invrec.search.result import Verdict

if TYPE_CHECKING:
    from invrec.search.outlines.curves import CurveSearch


class Settings(NamedTuple):
    sure: float = 0.9  # Nothing can be hidden if the whole shape scores this much.
    fair: float = 0.6  # A whole shape with this score stands if its outline is explained too.
    all_explained: float = 0.97  # The outline is explained if this share of it lies on the example's.
    nothing_hidden: float = 0.95  # Nothing is hidden if this share of the example's outline is visible.


SETTINGS = Settings()


def by_outline(search: "CurveSearch", cutout: Cutout, whole: Verdict) -> Verdict | None:
    """Return the outline's verdict, or None where nothing is hidden. The whole shape then knows the texture too."""
    if whole.score >= SETTINGS.sure:
        return None
    contour = Contour.of_cutout(cutout)
    hint = search.from_match(whole.match, contour) if whole.match and whole.match.reason is None else None
    if hint and whole.score > SETTINGS.fair and search.explained(hint, contour) > SETTINGS.all_explained:
        return None
    verdict = search.decide(contour, hint)
    assert verdict.match is not None
    return None if verdict.match.visible > SETTINGS.nothing_hidden and len(cutout.layers()) > 1 else verdict
