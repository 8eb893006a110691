import re

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from invrec import (
    AffineNormalizer,
    ConstraintNormalizer,
    ForegroundExtractor,
    Group,
    ProjectiveNormalizer,
    SimilarityNormalizer,
)

from helpers import BY_NAME, SHAPES, difference, glyphs, laid, lopsided, mapped, pose_of, seen, sheet, shift, shot, star

PLACE = {"to": st.tuples(st.floats(115, 140), st.floats(110, 130))}
TURN, SCALE = {"angle": st.floats(-180, 180)}, {"scale": st.floats(0.6, 1.3)}
SIMILARITY = PLACE | TURN | SCALE
AFFINE = SIMILARITY | {"stretch": st.floats(0.75, 1.3), "shear": st.floats(-0.3, 0.3)}
MIRROR = {"mirror": st.booleans()}
MIDDLE = {"centre": st.just((74.5, 59.5)), "to": st.just((127.5, 119.5))}


def lobed(degrees):
    return 0.1 + np.cos(np.radians(degrees - 30)).clip(0)


def centred(x, y, mass):
    return mass @ x, mass @ y


def unit_variance(x, y, mass):
    return mass @ (x**2 + y**2) - 2


def skew(x, y, mass):
    return mass @ x**3


STAGES = ["translation", "scaling"], [centred, unit_variance]
LAWS = [
    (SimilarityNormalizer(angular_weight=lobed, mirror=True), SIMILARITY | MIRROR),
    (SimilarityNormalizer(angular_weight=lobed, scale="log"), SIMILARITY),
    (AffineNormalizer(angular_weight=lobed, factorization="unimodular"), AFFINE),
    *((ConstraintNormalizer(*STAGES, mirror=rule), PLACE | SCALE | MIRROR) for rule in (True, skew)),
    (
        ConstraintNormalizer(*STAGES, mirror=True, reference=cv2.resize(lopsided()[:, ::-1], (40, 32))),
        PLACE | SCALE | MIRROR,
    ),
    *((SimilarityNormalizer(rotation=rule), SIMILARITY) for rule in ("profile", "harmonic", "ring")),
    *((SimilarityNormalizer(scale=rule), SIMILARITY) for rule in ("log", "boundary")),
    (SimilarityNormalizer(powers=(1, -0.5)), SIMILARITY),
    (SimilarityNormalizer(rotation="harmonic", radial_weight=np.sqrt), SIMILARITY),
    (SimilarityNormalizer(mirror=True), SIMILARITY | MIRROR),
    (SimilarityNormalizer(mirror=True, rotation=None), PLACE | SCALE | MIRROR),
    (SimilarityNormalizer(96, scale=None, rotation=None), PLACE),
    (SimilarityNormalizer(96, translation=False, scale=None), MIDDLE | TURN),
    (SimilarityNormalizer(translation=False, rotation=None), MIDDLE | SCALE),
    *((AffineNormalizer(rotation=rule), AFFINE) for rule in ("profile", "harmonic", "ring")),
    (AffineNormalizer(rotation=None), {key: value for key, value in AFFINE.items() if key != "angle"}),
    (AffineNormalizer(factorization="unimodular", scale="log"), AFFINE),
    (AffineNormalizer(mirror=True, contrast=True), AFFINE | MIRROR),
    (ProjectiveNormalizer(), AFFINE | {"p": st.tuples(*[st.floats(-0.002, 0.002)] * 2)}),
]


@pytest.mark.parametrize(
    ("normalizer", "views"), LAWS, ids=[re.sub(r" at 0x\w+|\s+", "", repr(law[0]))[:70] for law in LAWS]
)
@given(data=st.data())
def test_the_law(normalizer, views, data):
    """Normalizing a transformed image gives the normalized original, and the frame moves as Eq. 7a says."""
    pose = pose_of(**data.draw(st.fixed_dictionaries(views)))
    # The class-free projective constraints have two like roots on the usual fixture, and the law needs one.
    image = np.pad(BY_NAME["flag"], ((0, 0), (20, 0))) if isinstance(normalizer, ProjectiveNormalizer) else lopsided()
    images = [image, seen(image, pose)]
    rows, (original, moved) = normalizer.fit_transform(images), normalizer.frames(images)
    probes = normalizer.size * np.array([(0.3, 0.3), (0.7, 0.35), (0.5, 0.7)])
    assert difference(*rows) < 0.1
    assert np.abs(mapped(pose @ original.matrix, probes) - mapped(moved, probes)).max() < 1.5


def test_a_frame_is_ready_for_opencv():
    normalizer = AffineNormalizer(96).fit([lopsided()])
    frame = normalizer.frames([lopsided()])[0].matrix
    direct = cv2.warpPerspective(lopsided(), frame, (96, 96), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)
    assert frame.dtype == np.float64 and difference(direct, normalizer.transform([lopsided()])) < 0.03


def test_without_mirror_the_two_hands_stay_apart():
    assert difference(*AffineNormalizer().fit_transform([lopsided(), lopsided()[:, ::-1]])) > 0.3


def test_a_shape_that_is_its_own_mirror_is_stable():
    images = [seen(BY_NAME["arrow"], pose_of(angle, mirror=angle % 2, centre=(68, 68))) for angle in range(0, 360, 51)]
    first, *rows = SimilarityNormalizer(mirror=True).fit_transform(images)
    assert max(difference(first, row) for row in rows) < 0.08


@pytest.mark.parametrize("rule", ["profile", "harmonic", "ring"])
@pytest.mark.parametrize("points", [2, 3, 5, 8])
def test_symmetric_shapes(rule, points):
    images = [seen(star(points), pose_of(angle, centre=(64, 64))) for angle in (0, 17, 101)]
    normalizer = SimilarityNormalizer(rotation=rule).fit(images)
    rows = normalizer.transform(images)
    assert [frame.symmetry for frame in normalizer.frames(images)] == [points] * 3
    assert max(difference(rows[0], row) for row in rows) < 0.06


def test_angle_and_decisiveness():
    images = [lopsided(), seen(lopsided(), pose_of(40)), star(1, depth=0)]
    first, turned, disc = SimilarityNormalizer().fit(images).frames(images)
    assert (turned.angle - first.angle) % 360 == pytest.approx(40, abs=0.5)
    assert first.decisiveness > 0.05 and (disc.symmetry, disc.decisiveness) == (0, 0)


@pytest.mark.parametrize("normalizer", [SimilarityNormalizer, AffineNormalizer, ProjectiveNormalizer])
def test_the_way_back(normalizer):
    normalizer = normalizer(256, extent=4, contrast=True, append_parameters=True).fit([lopsided()])
    restored = normalizer.inverse_transform(normalizer.transform([lopsided()]), normalizer.frames([lopsided()]))
    assert restored.shape == (1, 120, 150) and difference(lopsided(), restored) < 0.08


def test_the_reference_keeps_its_own_view():
    reference = BY_NAME["bracket"]
    view = seen(reference, pose_of(130, 0.9, 1.2, centre=(68, 68)))
    rows = AffineNormalizer(136, reference=reference).fit_transform([reference, view])
    assert difference(reference, rows[0]) < 0.01 and difference(reference, rows[1]) < 0.12


def test_appended_parameters_tell_six_from_nine():
    (train, y), (test, truth) = glyphs("69", 30, 0, turn=15), glyphs("69", 30, 1, turn=15)

    def accuracy(**options):
        model = make_pipeline(SimilarityNormalizer(8, **options), StandardScaler(), LogisticRegression())
        return model.fit(train, y).score(test, truth)

    assert accuracy(append_parameters=True) > 0.95 > 0.75 > accuracy()


def test_every_type_gives_one_frame():
    mask = lopsided() > 127
    images = [
        mask,
        mask.astype(np.uint8),
        mask * 0.001,
        (mask * 65535).astype(np.uint16),
        mask.astype(np.int64) * 2**40,
    ]
    normalizer = AffineNormalizer(contrast=True).fit(images)
    for frame, row in zip(normalizer.frames(images), normalizer.transform(images), strict=True):
        np.testing.assert_allclose(frame.matrix, normalizer.frames([mask])[0].matrix, atol=1e-3)
        assert row.mean() == pytest.approx(1, abs=1e-4)


def test_a_large_deep_image_does_not_overflow():
    large = np.kron(lopsided() > 127, np.full((20, 20), 65535, np.uint16))
    rows = AffineNormalizer(contrast=True).fit_transform([lopsided() > 127, large])
    assert difference(*rows) < 0.08


@pytest.mark.parametrize("normalizer", [SimilarityNormalizer(), AffineNormalizer(), ProjectiveNormalizer()])
@pytest.mark.parametrize("line", [np.s_[10, 3:25], np.s_[3:18, 7], (np.arange(3, 18),) * 2])
def test_a_thin_line_is_finite(normalizer, line):
    image = np.zeros((20, 30))
    image[line] = 1
    assert np.isfinite(row := normalizer.fit_transform([image])).all() and row.any()


def test_a_bright_border_warns():
    for X in ([255 - lopsided()], 255 - lopsided()[None]):
        with pytest.warns(UserWarning, match="ForegroundExtractor"):
            AffineNormalizer().fit(X)


def test_projective_targets_are_learned_or_given():
    view = seen(lopsided(), pose_of(70, p=(0.001, -0.0007)))
    learned = ProjectiveNormalizer(constraints="invariants").fit([lopsided()])
    given = ProjectiveNormalizer(constraints="invariants", targets=tuple(learned.targets_)).fit([view])
    affine = AffineNormalizer().fit_transform([lopsided(), view])
    assert all(frame.converged for frame in learned.frames([lopsided(), view]))
    assert difference(*learned.transform([lopsided(), view])) < difference(*affine) / 2
    np.testing.assert_allclose(given.transform([view]), learned.transform([view]))


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (star(1, depth=0), {}, "more than one"),
        (lopsided(), {"constraints": "invariants", "targets": (900, 50)}, "no perspective"),
    ],
)
def test_projective_falls_back_to_affine_and_says_why(image, options, cause):
    normalizer = ProjectiveNormalizer(**options).fit([image])
    (frame,) = normalizer.frames([image])
    assert not frame.converged and cause in frame.reason
    assert difference(AffineNormalizer().fit_transform([image]), normalizer.transform([image])) < 0.06


def centred(x, y, mass):
    return mass @ x, mass @ y


def white(x, y, mass):
    return mass @ x**2 - 1, mass @ y**2 - 1, mass @ (x * y)


def unit(x, y, mass):
    return mass @ (x**2 + y**2) - 2


def unsheared(x, y, mass):
    return mass @ (x * y * (x**2 + y**2))


def test_constraints_agree_with_the_closed_forms():
    images = [lopsided(), BY_NAME["saw"]]
    numerical = ConstraintNormalizer(["translation", "scaling"], [centred, unit]).fit(images).frames(images)
    closed = SimilarityNormalizer(rotation=None).fit(images).frames(images)
    np.testing.assert_allclose(numerical, closed, rtol=2e-3, atol=0.05)
    (frame,) = ConstraintNormalizer(["translation", "triangular"], [centred, white]).fit(images).frames(images[:1])
    m = cv2.moments(lopsided())
    eq_46 = np.linalg.cholesky(np.array([[m["mu20"], m["mu11"]], [m["mu11"], m["mu02"]]]) / m["m00"])
    np.testing.assert_allclose(frame.matrix[:2, :2] * 32 / 5.6, eq_46, rtol=2e-3, atol=0.02)


def test_constraints_at_once_and_in_stages_agree():
    together = ConstraintNormalizer("affine", [centred, white, unsheared]).fit([lopsided()])
    staged = ConstraintNormalizer(["translation", "triangular", "rotation"], [centred, white, unsheared]).fit(
        [lopsided()]
    )
    (first,), (second,) = together.frames([lopsided()]), staged.frames([lopsided()])
    relative = np.linalg.solve(first.matrix, second.matrix)[:2, :2]
    assert first.converged and second.converged
    np.testing.assert_allclose(np.sort(np.abs(relative).ravel()), [0, 0, 1, 1], atol=1e-4)  # up to a quarter turn


class Sag(Group):
    n_parameters = 2

    def apply(self, parameters, points):
        x, y = points[:, 0], points[:, 1]
        return np.stack(np.broadcast_arrays(x, y + parameters[:, :1] + parameters[:, 1:] * x**2), 1)


def test_a_group_of_ones_own():
    image = seen(lopsided(), shift(0, 15), (150, 150))
    rows, columns = np.indices(image.shape, np.float32)
    sagging = cv2.remap(image, columns, rows - 0.008 * (columns - 74.5) ** 2, cv2.INTER_LINEAR)
    normalizer = ConstraintNormalizer(Sag(), lambda x, y, mass: (mass @ y, mass @ (y * x**2)), size=100).fit([image])
    first, second = normalizer.transform([image, sagging])
    assert difference(first, second) < 0.06 < 0.3 < difference(image, sagging)
    assert difference(sagging, normalizer.inverse_transform([second], normalizer.frames([sagging]))) < 0.12


def test_constraints_report_failure_and_a_wrong_count():
    (frame,) = ConstraintNormalizer("rotation", lambda x, y, mass: mass @ x**2 + 1).fit(SHAPES).frames(SHAPES[:1])
    assert not frame.converged and "stage 0" in frame.reason
    with pytest.raises(ValueError, match="6 parameters and needs as many constraints; got 2"):
        ConstraintNormalizer("affine", centred).fit(SHAPES)


@pytest.mark.parametrize("kind", [SimilarityNormalizer, AffineNormalizer, ProjectiveNormalizer])
def test_colours_are_normalized_by_the_frame_of_their_mask(kind):
    paint = np.where(np.arange(136)[:, None] < 68, (200, 30, 30), (20, 40, 160)) * np.ones((136, 1, 1))
    poses = [pose_of(angle, 1.3, centre=(68, 68)) for angle in (10, 130)]
    views = [shot(laid(sheet(size=(256, 240)), BY_NAME["saw"], pose, paint)) for pose in poses]
    extractor, normalizer = ForegroundExtractor(keep_colour=True), kind(40, keep_colour=True)
    first, second = normalizer.inverse_transform(rows := make_pipeline(extractor, normalizer).fit_transform(views))
    assert first.shape == (40, 40, 3) and difference(first, second) < 0.15
    assert min(np.mean(first[..., 0] > first[..., 2] + 100), np.mean(first[..., 2] > first[..., 0] + 100)) > 0.05
    restored = normalizer.inverse_transform(rows, normalizer.frames(extractor.transform(views)))[0]
    np.testing.assert_allclose(restored[120, 140], views[0][120, 140], atol=12)
