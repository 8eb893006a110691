"""The angular weight, mirrors and references with constraints of one's own, and the ways back."""

import math

import numpy as np
import pytest

from invrec import (
    AffineNormalizer,
    ConstraintNormalizer,
    CurveNormalizer,
    Group,
    SimilarityNormalizer,
    SphereNormalizer,
)

from helpers import difference, lopsided, pose_of, seen

CONSTRAINTS = [lambda x, y, mass: (mass @ x, mass @ y), lambda x, y, mass: mass @ (x**2 + y**2) - 2]
STAGES = ["translation", "scaling"], CONSTRAINTS


def size_of(normalizer):
    return abs(np.linalg.det(normalizer.fit([lopsided()]).frames([lopsided()])[0].matrix)) ** 0.5


@pytest.mark.parametrize("rule", ["powers", "log"])
def test_the_angular_weight_is_that_of_the_equations(rule):
    def g(degrees):
        return 0.1 + (degrees > 20)

    rows, columns = np.indices(lopsided().shape)
    offsets = columns + 1j * rows
    offsets = offsets - np.average(offsets, weights=lopsided())
    plain, weighted = (
        np.average(abs(offsets) ** 2, weights=mass) ** 0.5
        if rule == "powers"
        else np.exp(np.average(np.log(abs(offsets)), weights=mass))
        for mass in (lopsided(), lopsided() * g(np.angle(offsets, deg=True)))
    )
    sizes = [size_of(SimilarityNormalizer(scale=rule, rotation=None, angular_weight=each)) for each in (g, None)]
    assert abs(weighted / plain - 1) > 0.02 and sizes[0] / sizes[1] == pytest.approx(weighted / plain, rel=0.002)


@pytest.mark.parametrize("weight", ["angular_weight", "radial_weight"])
@pytest.mark.parametrize(
    "twins", [(math.fabs, np.abs), (lambda value: 2 if value > 1 else 1, lambda values: 1 + (values > 1))]
)
def test_a_weight_may_be_written_for_one_number(weight, twins):
    scalar, vector = (
        SimilarityNormalizer(rotation="harmonic", **{weight: each}).fit_transform([lopsided()]) for each in twins
    )
    assert scalar.any() and np.array_equal(scalar, vector)


@pytest.mark.parametrize(
    ("normalizer", "message"),
    [
        (SimilarityNormalizer(angular_weight=2), "a function of the angle"),
        (SimilarityNormalizer(angular_weight=np.abs, scale="boundary"), "needs scale='powers' or 'log'"),
        (SimilarityNormalizer(angular_weight=np.sin), "none negative"),
        (AffineNormalizer(angular_weight=np.abs), "factorization='unimodular'"),
        (ConstraintNormalizer(mirror="yes"), "mirror must be"),
        (ConstraintNormalizer(reference=np.zeros((9, 9))), "reference must be an image"),
    ],
)
def test_bad_options(normalizer, message):
    with pytest.raises(ValueError, match=message):
        normalizer.fit([lopsided()])


def test_the_factorizations_differ_only_by_the_rule_of_scale():
    triangular = size_of(AffineNormalizer())
    assert size_of(AffineNormalizer(factorization="unimodular")) == pytest.approx(triangular)
    assert size_of(AffineNormalizer(factorization="unimodular", scale="boundary")) > 1.2 * triangular


@pytest.mark.parametrize("sign", [1, -1])
def test_a_functional_of_ones_own_ends_positive(sign):
    normalizer = ConstraintNormalizer(*STAGES, mirror=lambda x, y, mass: sign * mass @ (x * y))
    images = [lopsided(), lopsided()[:, ::-1]]
    y, x = np.indices((32, 32)).reshape(2, -1) - 15.5
    assert (sign * normalizer.fit_transform(images) @ (x * y) > 0).all()
    assert sorted(frame.mirrored for frame in normalizer.frames(images)) == [False, True]


class Sag(Group):
    n_parameters = 1

    def apply(self, parameters, points):
        x, y = points[:, 0], points[:, 1]
        return np.stack(np.broadcast_arrays(x, y + parameters * x**2), axis=1)


@pytest.mark.parametrize("stages", [STAGES, (Sag(), lambda x, y, mass: mass @ (x * x * y))], ids=["linear", "bent"])
def test_the_reference_of_a_constraint_normalizer_comes_out_as_it_went_in(stages):
    reference = np.pad(lopsided(), ((15, 15), (0, 0)))
    normalizer = ConstraintNormalizer(*stages, size=150, mirror=True, reference=reference).fit([reference])
    images = [reference, reference[:, ::-1]]
    rows = normalizer.transform(images)
    assert max(difference(reference, row) for row in rows) < 0.05
    assert difference(images, normalizer.inverse_transform(rows, normalizer.frames(images))) < 0.08


def test_a_stage_that_undoes_an_earlier_one_is_named():
    image = seen(lopsided(), pose_of(to=(80, 70)))
    right, wrong = (
        ConstraintNormalizer(STAGES[0][::step], CONSTRAINTS[::step]).fit([image]).frames([image])[0] for step in (1, -1)
    )
    assert right.converged and not wrong.converged and "undid the constraints of stage 0" in wrong.reason


@pytest.mark.parametrize("output", ["sphere", "disc"])
def test_the_way_back_from_a_sphere(output):
    y, x = np.mgrid[:48, :96]
    spots = ((200, 30, 20), (120, 41, 29), (90, 38, 14))
    image = sum(top * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 30) for top, a, b in spots)
    images = [image, image[:, ::-1]]
    normalizer = SphereNormalizer(output, size=96, mirror=True, contrast=True).fit(images)
    assert (
        difference(images, normalizer.inverse_transform(normalizer.transform(images), normalizer.frames(images))) < 0.04
    )


@pytest.mark.parametrize("order", ["xy", "rc"])
def test_the_way_back_from_an_arc(order):
    t = np.linspace(0, 9, 3000)
    waves = [np.c_[t, sign * (np.sin(2 * t) + t**2 / 9)] for sign in (1, -1)]
    normalizer = CurveNormalizer(mirror=True, order=order, points=12).fit(waves)
    back = normalizer.inverse_transform(normalizer.transform(waves), normalizer.frames(waves))
    assert back.shape == (2, 12, 2)
    for points, wave in zip(back, waves, strict=True):
        assert np.linalg.norm(points[:, None] - wave, axis=2).min(1).max() < 0.01
