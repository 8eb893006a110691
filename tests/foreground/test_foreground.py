from dataclasses import replace

import cv2
import numpy as np
import pytest
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from invrec import AffineNormalizer, ForegroundExtractor, make_shapes, make_views
from invrec.base.samples import read_image
from invrec.foreground.background import Paper
from invrec.foreground.palette import palette_at

from helpers import BY_NAME, lopsided, on_paper, overlap, pose_of, seen

MASS = seen(lopsided(), pose_of(20, 1.4))


def extracted(image, mask=None):
    return ForegroundExtractor().extract([image], None if mask is None else [mask])[0]


def assert_is_the_object(image, mass=MASS):
    result = extracted(image)
    assert overlap(result > 0.5 * np.median(result[mass == 255]), mass > 127) > 0.97
    assert not result[cv2.dilate(mass, np.ones((11, 11))) == 0].any()


@pytest.mark.parametrize(
    ("paper", "ink"),
    [
        ((215, 205, 190), (40, 45, 60)),
        ((25, 25, 30), (220, 210, 200)),
        ((60, 150, 70), (200, 75, 60)),
        ((200,) * 3, (160,) * 3),
    ],
    ids=["dark on light", "light on dark", "equally bright colours", "faint"],
)
def test_backgrounds(paper, ink):
    assert_is_the_object(on_paper(MASS, paper, ink))


def test_a_soft_shadow_dust_and_the_table_are_left_out():
    shadow = cv2.GaussianBlur(np.roll(MASS, (9, 12), (0, 1)).astype(float), (0, 0), 9) / 255
    marked = MASS.copy()
    marked[20:23, 30:33] = marked[220:222, 200:202] = marked[:, -6:] = 255
    assert_is_the_object((on_paper(marked) * (1 - 0.35 * shadow * (1 - MASS / 255))[..., None]).astype(np.uint8))


def test_a_part_that_the_survey_misses_stays_on_its_object(monkeypatch):
    fit, near_the_middle = Paper.fit, np.array([(110.0, 110.0), (130.0, 130.0)])
    monkeypatch.setattr(Paper, "fit", lambda *picture: replace(fit(*picture), marked=near_the_middle))
    assert_is_the_object(on_paper(MASS))


def test_soft_edges_parts_and_texture_stay():
    mass = np.pad(np.hstack([BY_NAME["badge"], cv2.resize(BY_NAME["bolt"], (50, 136))]), 30)
    result = extracted(on_paper(mass, noise=1))
    result *= 255 / np.median(result[mass == 255])
    for tones in ((mass > 70) & (mass < 200), mass == 255):
        assert np.abs(result - mass)[tones].mean() < 14


def test_a_large_photograph_of_a_small_object():
    mass = np.zeros((1500, 2000), np.uint8)
    mass[900:1140, 300:556] = MASS
    assert_is_the_object(on_paper(mass), mass)


def test_clean_images_pass_unchanged():
    stack = np.array([BY_NAME["badge"], BY_NAME["key"]])
    np.testing.assert_array_equal(ForegroundExtractor().fit_transform(stack), stack.reshape(2, -1))
    np.testing.assert_array_equal(extracted(lopsided()), lopsided())


@pytest.mark.parametrize("colour", [0, 255])
def test_a_drawing_in_alpha_alone(colour):
    np.testing.assert_allclose(extracted(np.dstack([np.full((*MASS.shape, 3), colour, np.uint8), MASS])), MASS, atol=1)


@pytest.mark.parametrize("invert", [False, True])
def test_a_shape_that_touches_the_border(invert):
    disc = cv2.circle(np.zeros((100, 100), np.uint8), (50, 50), 62, 255, cv2.FILLED)
    np.testing.assert_array_equal(extracted(255 - disc if invert else disc), disc)


def test_masks_of_ones_own():
    clutter = np.random.default_rng(0).integers(50, 255, MASS.shape, np.uint8)
    np.testing.assert_array_equal(extracted(clutter, MASS > 127), clutter * (MASS > 127))
    with pytest.raises(ValueError, match=r"sample 0.*mask has shape"):
        extracted(clutter, MASS[1:])


@pytest.mark.parametrize("noise", [0, 1, 8])
def test_bare_paper_has_no_object(noise):
    with pytest.raises(ValueError, match="sample 0: no object"):
        extracted(on_paper(0 * MASS, noise=noise))


def test_it_leads_a_pipeline_on_photographs_of_any_size():
    shapes, names = make_shapes()
    photographs, truth, _ = make_views(shapes, names, photograph=True, size=220, random_state=0)
    model = make_pipeline(ForegroundExtractor(), AffineNormalizer(contrast=True), KNeighborsClassifier(1))
    assert model.fit(shapes, names).score([photograph[5:] for photograph in photographs], truth) > 0.9


@pytest.mark.parametrize("white", [1, 4095])
def test_an_alpha_channel_is_not_taken_for_the_white_level(white):
    image, points = np.full((8, 8, 4), 255, np.uint8), np.array([(5, 5), (6, 6)])
    image[4:, 4:, :3] = 200, 40, 30
    expected = palette_at(image, points)
    assert np.allclose(palette_at(read_image(image * (white / 255)), points), expected, atol=1e-5)
