"""Holding a whole shape on a plain background to the same tests as any candidate, without searching the scene."""

from invrec.foreground.palette import white_of
from invrec.geometry.matrices import Array, linear_at_origin, scale_of
from invrec.search.base import Conditions
from invrec.search.result import CONVINCING, Match
from invrec.search.scene.decide.weights import OF_IDENTITY, OF_LIGHT, judgement_of
from invrec.search.scene.library import Library
from invrec.search.scene.verify.colours import cast_of
from invrec.search.scene.verify.features import light_in, likeness_in
from invrec.search.scene.verify.residual import Residual

_UNCONTESTED = {"texture_score": 0.0, "telling_correlation": 1.0}  # No textures or rivals were compared.


def objection_to(match: Match, image: Array, library: Library, conditions: Conditions) -> str | None:
    """Why a whole shape is not its example, if it is not. One that fits only roughly is not claimed to be a copy."""
    assert match.example is not None and match.pose is not None
    template = library.template(key := (match.example, False))
    unit = template.cutout.to_image @ template.unit
    pose = match.pose @ unit
    pose /= pose[2, 2]
    residual = Residual(library.reference(key, pose), image, white_of(image), pose)
    same_polarity = conditions.keeps_polarity_of(library.examples.packed[match.example])
    features = light_in(residual, cast_of(image), conditions.same_colour, same_polarity)
    if not conditions.rigid or match.score < CONVINCING or not library.examples.has_marks(match.example):
        return judgement_of(features, OF_LIGHT).objection
    linear = linear_at_origin(pose) / scale_of(unit)
    allowed = library.allowed
    features |= likeness_in(
        residual, linear, has_marks=True, is_one_scale=allowed.is_one_scale, is_one_view=allowed.is_one_view
    )
    features |= {"occlusion": conditions.occlusion, "known_size": allowed.scale_range is not None}
    return judgement_of(features | _UNCONTESTED, OF_IDENTITY).objection
