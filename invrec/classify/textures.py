"""When an object that lies by itself is named by its texture, and not by its whole shape."""

from dataclasses import replace
from typing import NamedTuple

from invrec.classify.indexes import Indexes
from invrec.foreground.cutout import Cutout
from invrec.search.base import Conditions
from invrec.search.examples import Examples
from invrec.search.result import CONVINCING, Verdict, best_of
from invrec.search.shapes.score import score_of
from invrec.search.views_allowed import ViewsAllowed


class Settings(NamedTuple):
    # A texture needs this share of the whole shape's score, which owes much to an outline that its rivals share.
    least_texture: float = 0.5
    close_rival: float = 0.6  # A class with this share of the best whole shape's score has the same outline.
    fair_texture: float = 0.4  # Glare and wear bring the score of the right texture down to this.


SETTINGS = Settings()


def leaves_doubt(whole_shape: Verdict) -> bool:
    """Faint textures barely move a whole shape's score: among examples with one outline, the blandest would win."""
    has_close_rival = bool((whole_shape.scores[1:] > SETTINGS.close_rival * whole_shape.score).any())
    return len(whole_shape.classes) > 0 and (has_close_rival or not whole_shape.is_convincing)


def is_named_by_texture(verdict: Verdict) -> bool:
    """A texture that was examined within its exact outline is not named again, from its edges alone."""
    return verdict.source == "unknown" or (verdict.source == "texture" and verdict.score >= SETTINGS.fair_texture)


def by_texture(indexes: Indexes, cutout: Cutout, verdict: Verdict, conditions: Conditions) -> Verdict:
    """Where several classes share the outline, the texture decides."""
    if cutout.image is None:
        return verdict
    # A verdict that was not refined has no pose.
    verdict = verdict if verdict.match else indexes.templates.decide(cutout, True)
    if verdict.match is None or verdict.match.reason:
        return verdict
    examined = indexes.scenes.examine(cutout, verdict.match, conditions)
    if examined is None:
        return verdict
    is_same = examined.classes[0] == verdict.classes[0]
    # A convincing whole shape of the same class has the more exact pose.
    if examined.score >= SETTINGS.least_texture * verdict.score and not (is_same and verdict.is_convincing):
        verdict = replace(best_of(verdict, examined) if is_same else examined, source="texture")
    objection = examined.match and examined.match._objection
    return replace(verdict.rejected(objection), source="unknown") if objection else verdict


def rigid_score(examples: Examples, allowed: ViewsAllowed, cutout: Cutout) -> float:
    """How well a cutout fits one of the examples as a rigid object, by its shape or its texture."""
    indexes = Indexes(examples, allowed)
    verdict = indexes.templates.decide(cutout, True)
    if verdict.match is None or verdict.match.reason:
        return 0.0
    # A score forgives small objects their pixels, and with that two hands would pass for one.
    strict = float(score_of(verdict.match.mismatch_after))
    if strict >= CONVINCING or not indexes.has_texture(verdict.classes[0]):
        return strict
    examined = indexes.scenes.examine(cutout, verdict.match, Conditions())
    return max(strict, examined.score) if examined else strict


def differ_in_marks(pair: Examples, allowed: ViewsAllowed) -> bool:
    """Whether one of two examples with the same shape would be rejected as the other, as a button with another word."""
    if not pair.has_marks(1):
        return False
    from invrec.search.scene.whole_shapes import objection_to

    query, other = pair.cutout(0, with_colour=True).as_query(), Indexes(pair.take([1]), allowed)
    match = other.templates.decide(query, True).match
    assert query.image is not None
    return bool(match and not match.reason and objection_to(match, query.image, other.library, Conditions()))
