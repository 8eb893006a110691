"""Seeing through a lens, onto the working plane."""

from functools import cache

import cv2
import numpy as np
import pytest
from PIL import Image

from invrec import Camera, Recognizer, save_model

from commands import invrec, records
from helpers import BY_NAME, laid, part_at, sheet, shot

MATRIX, DISTORTION = np.array([[520, 0, 310], [0, 520, 245], [0, 0, 1.0]]), np.array([-0.25, 0.06, 0, 0])
CORNERS, FIRST_CORNER = (7, 5), (219.5, 179.5)  # The table has two pixels a millimetre.
PLACES = [(110, 110), (690, 490)]


def view_of(rotation):
    return np.c_[cv2.Rodrigues(np.array(rotation, float))[0][:, :2], (0, 0, 330)]


def photographed(table, rotation=(0, 0, 0)):
    rays = cv2.undistortPoints(np.indices((640, 480), np.float32).T.reshape(-1, 1, 2), MATRIX, DISTORTION)
    places = 2 * cv2.perspectiveTransform(rays, np.linalg.inv(view_of(rotation))).reshape(480, 640, 2) + (400, 300)
    return shot(
        cv2.remap(np.float32(table), np.float32(places), None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    )


def in_image(points):
    on_table = np.c_[(np.array(points) - (400, 300)) / 2, np.zeros(len(points))]
    return cv2.projectPoints(on_table, np.zeros(3), np.array([0, 0, 330.0]), MATRIX, DISTORTION)[0][:, 0]


@cache
def boards():
    squares = np.kron(np.indices((6, 8)).sum(0) % 2, np.full((60, 60), 200)) + 25
    board = np.pad(squares, ((120, 120), (160, 160)), constant_values=225)
    return [
        photographed(board, each) for each in [(0, 0, 0), (0.35, 0, 0), (-0.3, 0.2, 0), (0, 0.35, 0.2), (0.1, -0.35, 0)]
    ]


@cache
def camera():
    return Camera.from_chessboards(boards(), CORNERS, 30)


def table(shift=0):
    image = sheet(size=(800, 600))
    for x, y in PLACES:
        image = laid(image, BY_NAME["key"], part_at((x + shift, y)), (40, 40, 60))
    return photographed(image)


@cache
def keys():
    return Recognizer("similarity").fit([BY_NAME["key"]], ["key"])


def test_places_lie_in_the_image_as_taken_and_on_the_plane():
    image = table()
    found = sorted(keys().find(image, camera=camera()), key=lambda match: match.centre[0])
    points = [match.map((68, 68)) for match in found]
    np.testing.assert_allclose(points, in_image(PLACES), atol=0.5)
    np.testing.assert_allclose(camera().to_plane(points), np.subtract(PLACES, FIRST_CORNER) / 2, atol=0.7)
    for match in found:
        np.testing.assert_allclose((match.plane_x, match.plane_y), camera().to_plane(match.centre))
        np.testing.assert_allclose(
            cv2.perspectiveTransform(np.float64([[(68, 68)]]), match.pose)[0, 0], match.map((68, 68)), atol=1
        )
        assert match.score > 0.9 and keys().inspect(image, match).defects == []
    assert len(keys().find(image, camera=camera(), region=(0, 0, 200, 200), count=1)) == 1


def test_tracking_through_the_lens():
    first, second = keys().track_all([table(), table(6)], camera=camera())
    np.testing.assert_allclose([new.plane_x - old.plane_x for old, new in zip(first, second, strict=True)], 3, atol=0.3)


def test_the_commands():
    names = [f"{number}.png" for number in range(len(boards()))]
    for name, image in zip([*names, "table.png"], [*boards(), table()], strict=True):
        Image.fromarray(image).save(name)
    result = invrec("camera", *names, "table.png", "--corners", *CORNERS, "--square", 30, "-o", "camera.json")
    assert "Reprojection error: 0." in result.stdout and "table.png: no chessboard" in result.stderr
    save_model(keys(), "m")
    rows = records(invrec("find", "m", "table.png", "--camera", "camera.json", "--json", "--point", "key", 68, 68))
    np.testing.assert_allclose(
        sorted(row["plane_point"] for row in rows), np.subtract(PLACES, FIRST_CORNER) / 2, atol=0.7
    )
    assert "not a file from 'invrec camera'" in invrec("find", "m", "table.png", "--camera", "m", code=1).stderr


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"in 3 images, but 2 of 3 show one\. There is none in image 2"):
        Camera.from_chessboards([*boards()[:2], table()], CORNERS, 30)
    with pytest.raises(ValueError, match="image 0: the first image gives the working plane"):
        Camera.from_chessboards([table(), *boards()], CORNERS, 30)
    with pytest.raises(ValueError, match="320 x 480 pixels, but the camera was calibrated for 640 x 480"):
        keys().find(table()[:, :320], camera=camera())
