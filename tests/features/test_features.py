import cv2
import numpy as np
from sklearn.pipeline import make_pipeline

from invrec import AffineNormalizer, GradientFeatures, HarmonicFeatures, MomentInvariants

from helpers import BY_NAME, difference, lopsided, pose_of, seen


def test_hu_is_opencvs():
    expected = cv2.HuMoments(cv2.moments(lopsided())).ravel()
    np.testing.assert_allclose(MomentInvariants("hu").fit_transform([lopsided()])[0], expected, rtol=1e-4)


def test_the_affine_invariants_are_those_of_eq_53a():
    m = cv2.moments(lopsided())
    mass, A, B, C, a, b, c, d = (m[key] for key in ("m00", "mu20", "mu11", "mu02", "mu30", "mu21", "mu12", "mu03"))
    i1, i2 = A * C - B**2, (a * d - b * c) ** 2 - 4 * (a * c - b**2) * (b * d - c**2)
    i3 = A * (b * d - c**2) - B * (a * d - b * c) + C * (a * c - b**2)
    i4 = a**2 * C**3 - 6 * a * b * B * C**2 + 6 * a * c * C * (2 * B**2 - A * C) + a * d * (6 * A * B * C - 8 * B**3)
    i4 += 9 * b**2 * A * C**2 - 18 * b * c * A * B * C + 6 * b * d * A * (2 * B**2 - A * C)
    i4 += 9 * c**2 * A**2 * C - 6 * c * d * A**2 * B + d**2 * A**3
    rows = MomentInvariants("affine").fit_transform([lopsided(), 0.2 * seen(lopsided(), pose_of(50, 1.2, 1.3, 0.3))])
    np.testing.assert_allclose(rows[0], [mass**2 * i2 / i1**3, mass * i3 / i1**2, mass * i4 / i1**3], rtol=1e-4)
    np.testing.assert_allclose(rows[1], rows[0], rtol=0.02)


def test_gradients_see_direction_and_place_but_not_contrast():
    ramp = np.tile(np.arange(32.0), (32, 1))
    rows = GradientFeatures(4, directions=8).fit_transform([ramp, 7 * ramp, ramp.T])
    np.testing.assert_allclose(rows[0], rows[1], atol=1e-3)
    assert rows.reshape(3, 8, 4, 4)[:, :, 1, 1].argmax(1).tolist() == [0, 0, 2]


def test_harmonics_ignore_the_turn_and_the_mirror_only_when_asked():
    images = [lopsided(), seen(lopsided(), pose_of(77, 1, 1.2)), lopsided()[:, ::-1], BY_NAME["saw"]]
    for mirror in (False, True):
        rows = make_pipeline(AffineNormalizer(64, rotation=None), HarmonicFeatures(mirror=mirror)).fit_transform(images)
        turned, mirrored, other = (difference(rows[0], row) for row in rows[1:])
        assert turned < 0.04 and other > 0.2 and (mirrored < 0.04) == mirror
