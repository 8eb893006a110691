"""The alternatives. Each is fitted on augmented views where that helps it, and sees objects cropped and centred."""

from functools import cache
from importlib.util import find_spec

import cv2
import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC

from invrec import make_views

from benchmarks.common import cropped


def hu(image):
    values = cv2.HuMoments(cv2.moments(image / 255)).ravel()
    return np.sign(values) * np.abs(values) ** (1 / np.array([1, 2, 2, 2, 4, 3, 4]))


def zernike(image):
    from mahotas.features import zernike_moments

    return zernike_moments(cropped(image, 40, 12), 30, degree=12)


def fourier(image):
    from pyefd import elliptic_fourier_descriptors

    outlines = cv2.findContours((image > 127).astype(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0]
    outline = max(outlines, key=len)[:, 0]
    # Magnitudes, since the normalization leaves the signs ambiguous.
    return np.abs(elliptic_fourier_descriptors(np.vstack([outline, outline[:1]]), 15, normalize=True)).ravel()[3:]


def hog(image):
    from skimage.feature import hog

    return hog(cropped(image, 44, 2), pixels_per_cell=(8, 8), cells_per_block=(2, 2))


@cache
def _network():
    import torch
    from transformers import AutoModel

    torch.set_num_threads(1)
    return AutoModel.from_pretrained("facebook/dinov2-small").eval().requires_grad_(False)


def embedding(image):
    import torch

    image = (
        np.dstack([cropped(image, 112, 7)] * 3)
        if image.ndim == 2
        else cv2.resize(image, (224, 224), interpolation=cv2.INTER_AREA)
    )
    pixels = (image / 255 - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225)
    return _network()(torch.tensor(pixels.transpose(2, 0, 1)[None], dtype=torch.float32)).pooler_output[0].numpy()


def on_features(feature, *steps):
    return make_pipeline(FunctionTransformer(lambda images: np.array(list(map(feature, images)))), *steps)


def network():
    return on_features(embedding, StandardScaler(), LogisticRegression(max_iter=300))


def has_network():
    return bool(find_spec("torch") and find_spec("transformers"))


class Asift:
    """Affine-simulated SIFT, with the class that keeps the most matches under one affine map."""

    def __init__(self):
        self.detector = cv2.AffineFeature_create(cv2.SIFT_create(), 3)

    def _features(self, image):
        keypoints, descriptors = self.detector.detectAndCompute(image, None)
        return np.float32([k.pt for k in keypoints]).reshape(-1, 2), np.float32(
            descriptors if keypoints else []
        ).reshape(-1, 128)

    def fit(self, images, y):
        points, descriptors = zip(*map(self._features, images), strict=True)
        self.points, self.owners = np.concatenate(points), np.repeat(y, list(map(len, points)))
        self.descriptors = np.concatenate(descriptors)
        self.index = cv2.flann_Index(self.descriptors, {"algorithm": 1, "trees": 4})
        return self

    def predict(self, images):
        return np.array(list(map(self._predict, images)))

    def _predict(self, image):
        points, descriptors = self._features(image)
        if not len(points):
            return -1
        nearest = self.index.knnSearch(descriptors, 1, params={"checks": 64})[0][:, 0]
        votes = np.bincount(self.owners[nearest])

        def support(label):
            own = self.owners[nearest] == label
            inliers = cv2.estimateAffine2D(self.points[nearest[own]], points[own])[1] if own.sum() >= 3 else None
            return 0 if inliers is None else len(np.unique(points[own][inliers[:, 0] > 0] // 4, axis=0))

        return max(np.argsort(-votes)[:8], key=support)


def fitted(shapes, y, seed):
    """Each alternative whose packages are installed, by name."""

    def augmented(count):
        parts = [
            make_views(shapes, y, views, tilt=(0, 70), hidden=hidden, size=128, random_state=seed + 1000 + views)[:2]
            for views, hidden in ((count * 2 // 3, 0), (count // 5, 0.2), (count // 7, 0.4))
        ]
        return [image for images, _ in parts for image in images], np.concatenate([labels for _, labels in parts])

    def nearest(feature):
        return on_features(
            feature,
            StandardScaler(),
            LinearDiscriminantAnalysis(solver="eigen", shrinkage=0.01),
            KNeighborsClassifier(1),
        )

    views = augmented(90)
    yield "Hu moments", nearest(hu).fit(*views)
    for name, package, model in (
        ("Zernike moments", "mahotas", nearest(zernike)),
        ("Elliptic Fourier", "pyefd", nearest(fourier)),
        ("HOG and SVM", "skimage", on_features(hog, SVC(C=10))),
    ):
        if find_spec(package):
            yield name, model.fit(*views)
        else:
            print(f"Left out {name}: {package} is not installed.")
    yield "ASIFT", Asift().fit(shapes, y)
    if has_network():
        yield "DINOv2", network().fit(*augmented(36))
    else:
        print("Left out DINOv2: torch and transformers are not installed.")
