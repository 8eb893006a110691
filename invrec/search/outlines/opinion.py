"""What an object's visible outline says, where its whole shape leaves room for something to be hidden."""

from typing import TYPE_CHECKING

from invrec.foreground.cutout import Cutout
from invrec.search.outlines.contour import Contour
from invrec.search.result import Verdict

if TYPE_CHECKING:
    from invrec.search.outlines.curves import CurveSearch

_SURE = 0.9  # a whole shape's score at which nothing can be hidden
_FAIR = 0.6  # and at which it is enough that
_ALL_EXPLAINED = 0.97  # this share of the outline lies on the example's
_NOTHING_HIDDEN = 0.95  # of the example's outline


def by_outline(search: "CurveSearch", cutout: Cutout, whole: Verdict) -> Verdict | None:
    """None where nothing is hidden: the whole shape knows the texture too, and the outline does not."""
    if whole.score >= _SURE:
        return None
    contour = Contour.of_cutout(cutout)
    hint = search.from_match(whole.match, contour) if whole.match and whole.match.reason is None else None
    if hint and whole.score > _FAIR and search.explained(hint, contour) > _ALL_EXPLAINED:
        return None
    verdict = search.decide(contour, hint)
    assert verdict.match is not None
    return None if verdict.match.visible > _NOTHING_HIDDEN and len(cutout.layers()) > 1 else verdict
