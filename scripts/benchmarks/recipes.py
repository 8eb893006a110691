"""OpenCV's recipes. Each `find` gives (example, pose, strength), strongest first."""

import cv2
import numpy as np

_LONGEST_EXAMPLE, _SHORTEST_EXAMPLE = 480, 160
_MOST_KEYPOINTS = 5000, 1000  # in an image, and in each of ASIFT's views of it
_RATIO, _LEAST_INLIERS, _MOST_CANDIDATES = 0.8, 6, 8
_LEAST_CORRELATION = 0.6


def flattened(image):
    """RGB and a mask. What is transparent becomes mid grey."""
    image = np.dstack([image] * 3) if image.ndim == 2 else image
    alpha = image[..., 3:] / 255 if image.shape[2] == 4 else np.ones((*image.shape[:2], 1))
    return np.uint8(image[..., :3] * alpha + 128 * (1 - alpha)), np.uint8(alpha[..., 0] > 0.5)


def match_template(examples, image):
    """Each example's local maxima of normalized correlation, as (example, box, correlation), best first."""
    found = []
    for number, example in enumerate(examples):
        scores = cv2.matchTemplate(image, example, cv2.TM_CCOEFF_NORMED)
        peaks = (scores > _LEAST_CORRELATION) & (scores == cv2.dilate(scores, np.ones(example.shape[:2], np.uint8)))
        height, width = example.shape[:2]
        found += [(number, np.array([x, y, x + width, y + height]), scores[y, x]) for y, x in np.argwhere(peaks)]
    return sorted(found, key=lambda each: -each[2])


class Keypoints:
    """RootSIFT in one FLANN index, with MAGSAC run again on what is left, so that it finds several copies.

    With ``tilts`` it is ASIFT. The ratio test is against another place, since tilted views repeat a keypoint.
    """

    def __init__(self, examples, projective, tilts=0):
        sift, self.projective = cv2.SIFT_create(_MOST_KEYPOINTS[bool(tilts)], contrastThreshold=0.02), projective
        self.detector = cv2.AffineFeature_create(sift, tilts) if tilts else sift
        points, descriptors, sizes = zip(*((*self._example(each), each.shape[1::-1]) for each in examples), strict=True)
        self.owners, self.sizes = np.repeat(np.arange(len(points)), list(map(len, points))), np.array(sizes)
        self.points, descriptors = np.concatenate(points), np.concatenate(descriptors)
        self.descriptors, self.index = descriptors, cv2.flann_Index(descriptors, {"algorithm": 1, "trees": 4})

    def _example(self, image):
        scale = np.clip(max(image.shape[:2]), _SHORTEST_EXAMPLE, _LONGEST_EXAMPLE) / max(image.shape[:2])
        points, descriptors = self._features(cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA))
        return np.float32(points / scale), descriptors

    def _features(self, image):
        found, descriptors = self.detector.detectAndCompute(cv2.cvtColor(flattened(image)[0], cv2.COLOR_RGB2GRAY), None)
        descriptors = np.float32(descriptors if found else []).reshape(-1, 128)
        rooted = np.sqrt(descriptors / (descriptors.sum(1, keepdims=True) + 1e-6))
        return np.float32([each.pt for each in found]).reshape(-1, 2), rooted

    def find(self, image):
        places, descriptors = self._features(image)
        nearest, squared = self.index.knnSearch(descriptors, 8, params={"checks": 48})
        best = nearest[:, :1]
        # Look-alikes share marks, so each example's nearest is tested against the furthest at another place.
        elsewhere = (self.owners[nearest] != self.owners[best]) | (
            np.abs(self.points[nearest] - self.points[best]).max(2) > 8
        )
        rival = np.where(elsewhere.any(1), np.where(elsewhere, squared, 0).max(1), np.inf)
        rows, ranks = np.nonzero(squared[:, :3] < _RATIO**2 * rival[:, None])
        entries, found = nearest[rows, ranks], []
        for example in np.argsort(-np.bincount(self.owners[entries]))[:_MOST_CANDIDATES]:
            own = self.owners[entries] == example
            found += self._copies(example, self.points[entries[own]], places[rows[own]])
        return sorted(found, key=lambda each: -each[2])

    def _copies(self, example, source, target):
        while len(source) >= _LEAST_INLIERS:
            fit = cv2.findHomography if self.projective else cv2.estimateAffine2D
            pose, inliers = fit(source, target, method=cv2.USAC_MAGSAC, ransacReprojThreshold=4, maxIters=1000)
            if pose is None or inliers.sum() < _LEAST_INLIERS:
                return
            pose, inliers = np.vstack([pose, (0, 0, 1)])[:3], inliers[:, 0] > 0
            corners = cv2.perspectiveTransform(
                np.float32([[(0, 0), (1, 0), (1, 1), (0, 1)] * self.sizes[example]]), pose
            )
            if cv2.isContourConvex(corners) and cv2.contourArea(corners, True) > 200:
                yield example, pose, min(len(np.unique(each[inliers] // 3, axis=0)) for each in (source, target))
            source, target = source[~inliers], target[~inliers]


class Correlation:
    """`matchTemplate` on colour, for crops: each example's inside at several sizes, and at ``turns`` if given."""

    SIDE = 56

    def __init__(self, examples, turns=(0,), fills=(0.7, 0.78, 0.86, 0.94)):
        self.templates = []
        for number, example in enumerate(examples):
            for side in (round(fill * self.SIDE) for fill in fills):
                small, inner = cv2.resize(flattened(example)[0], (side, side), interpolation=cv2.INTER_AREA), side // 6
                for turn in turns:
                    turned = cv2.warpAffine(
                        small, cv2.getRotationMatrix2D((side / 2 - 0.5,) * 2, turn, 1), (side, side)
                    )
                    self.templates.append((number, self._detail(turned)[inner:-inner, inner:-inner]))

    @staticmethod
    def _detail(image):
        """Without the light and the overall colour, which differ from one photograph to the next."""
        return cv2.GaussianBlur(np.float32(image), (0, 0), 0.7) - cv2.GaussianBlur(np.float32(image), (0, 0), 6)

    def find(self, image):
        crop = self._detail(cv2.resize(flattened(image)[0], (self.SIDE,) * 2, interpolation=cv2.INTER_AREA))
        scores = [cv2.matchTemplate(crop, template, cv2.TM_CCOEFF_NORMED).max() for _, template in self.templates]
        return [(self.templates[np.argmax(scores)][0], None, max(scores))]
