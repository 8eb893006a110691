"""Follow a key that approaches the camera, vanishes for a frame, and comes back: python scripts/track.py"""

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from invrec import Recognizer, make_shapes

CAMERA = np.array([[400, 0, 200], [0, 400, 200], [0, 0, 1.0]])
shapes, names = make_shapes()
key = shapes[names.tolist().index("key")]
rotations = Rotation.from_euler("yz", np.linspace((25, 0), (55, 70), 12), degrees=True)


def frames():
    for number, distance in enumerate(np.geomspace(700, 160, len(rotations))):
        axes = rotations[number].as_matrix()[:, :2]
        pose = CAMERA @ np.c_[axes, (0, 0, distance) - axes @ (68, 68)]
        sharp = cv2.warpPerspective(key, np.array([[3, 0, 1], [0, 3, 1], [0, 0, 1]]) @ pose, (1200, 1200))
        yield cv2.resize(sharp, (400, 400), interpolation=cv2.INTER_AREA) * (number != 7)


for number, match in enumerate(Recognizer("projective").fit(shapes, names).track(frames())):
    if match.reason:
        print(f"{number:2}  lost: {match.reason}")
    else:
        error = np.degrees((Rotation.from_matrix(match.rotation(CAMERA)) * rotations[number].inv()).magnitude())
        print(f"{number:2}  {match.label}  score {match.score:.2f}  tilt {match.tilt:4.1f}  off by {error:.1f}°")
