"""Whether an object's visible outline explains it better than its whole shape did."""

from invrec.foreground.cutout import Cutout
from invrec.search.outlines.contour import Contour
from invrec.search.outlines.curves import CurveSearch
from invrec.search.result import Verdict

_SURE = 0.9  # a whole shape's score at which nothing can be hidden
_FAIR = 0.6  # and at which it is enough that
_ALL_EXPLAINED = 0.97  # this share of the outline lies on the example's
_CLEAR_LEAD = 0.08  # over the whole shape's own pose, judged by the outline too
_LEAST_SCORE = 0.15
_NATURAL_FIT, _LEAST_SCORE_AGAINST_IT = 0.3, 0.45  # a leaf or a bent part fits no outline closely, though it is right
_NOTHING_HIDDEN = 0.95


def second_opinion(search: CurveSearch, cutout: Cutout, whole: Verdict, *, rigid: bool) -> Verdict:
    """The outline's answer, or else ``whole`` itself."""
    if whole.score >= _SURE:
        return whole
    contour = Contour.of_cutout(cutout)
    hint = search.from_match(whole.match, contour) if whole.match and whole.match.reason is None else None
    if hint and whole.score > _FAIR and search.explained(hint, contour) > _ALL_EXPLAINED:
        return whole
    by_outline = search.decide(contour, hint)
    least = _LEAST_SCORE_AGAINST_IT if not rigid and whole.score > _NATURAL_FIT else _LEAST_SCORE
    if by_outline.score < max(least, (float(hint.merit[0]) if hint else 0.0) + _CLEAR_LEAD):
        return whole
    assert by_outline.match is not None
    is_all_there = by_outline.match.visible > _NOTHING_HIDDEN
    return whole if is_all_there and len(cutout.layers()) > 1 else by_outline  # outlines know nothing of texture
