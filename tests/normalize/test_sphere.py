import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from invrec import SimilarityNormalizer, SphereNormalizer

from helpers import difference, lopsided


def normals(rows):
    polar, azimuth = np.meshgrid(*((np.arange(n) + 0.5) * np.pi / rows for n in (rows, 2 * rows)), indexing="ij")
    return np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], -1)


def globe(rotation, radius=70, rows=128):
    n = normals(rows) @ rotation
    plane = (75, 60) + radius * n[..., :2] / np.maximum(1 + n[..., 2:], 1e-3)
    return cv2.remap(cv2.GaussianBlur(lopsided(), (0, 0), 1.5), plane.astype(np.float32), None, cv2.INTER_LINEAR)


@pytest.mark.parametrize("output", ["sphere", "disc"])
@given(st.integers(0, 10_000))
def test_the_law(output, seed):
    rotation = Rotation.random(None, seed).as_matrix()
    images = [globe(np.eye(3)), globe(rotation)]
    normalizer = SphereNormalizer(output).fit(images)
    first, second = normalizer.frames(images)
    assert difference(*normalizer.transform(images)) < 0.06
    np.testing.assert_allclose(rotation @ first.matrix, second.matrix, atol=0.02)


def test_there_is_no_seam():
    image = globe(Rotation.from_euler("y", 90, degrees=True).as_matrix())
    assert image[:, 0].any() and image[:, -1].any()
    assert difference(*SphereNormalizer().fit_transform([image, np.roll(image, 128, 1)])) < 1e-3


def test_small_support_is_the_plane():
    radius = 600
    reach = np.degrees(2 * np.arctan(64 / radius))
    image = globe(Rotation.from_euler("xyz", [50, 20, 70], degrees=True).as_matrix(), radius, rows=900)
    on_sphere = SphereNormalizer("disc", size=128, reach=reach).fit_transform([image])
    in_plane = SimilarityNormalizer(128, scale=None).fit_transform([cv2.GaussianBlur(lopsided(), (0, 0), 1.5)])
    assert difference(in_plane, on_sphere) < 0.05


def test_a_vanishing_centre_of_mass_gets_a_reason_and_a_stable_answer():
    axes = np.array([[0, 0, 1], [0.6, 0, 0.8]])
    images = [np.ones((32, 64)), *(np.abs(normals(64) @ axis) ** 8 for axis in axes)]
    normalizer = SphereNormalizer(contrast=True).fit(images)
    rows = normalizer.transform(images)
    assert all(not frame.converged and "vanishes" in frame.reason for frame in normalizer.frames(images))
    assert difference(rows[1], rows[2]) < 0.02
    np.testing.assert_allclose(rows[0], 1, rtol=1e-3)
