"""Finding every object in an image, and learning from a user's scenes what counts as one."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from itertools import islice
from typing import Any, Self

from numpy.typing import ArrayLike

from invrec.base.camera import Camera
from invrec.base.parallel import map_chunks
from invrec.base.samples import FILE_TYPES, read_image
from invrec.base.scenes import MarkedScene, label_text, marked_scenes
from invrec.base.threads import threads
from invrec.classify import calibrating
from invrec.classify.base import BaseMatcher
from invrec.classify.calibrating import Lesson
from invrec.classify.pipeline import Pipeline
from invrec.classify.plan import Plan
from invrec.errors import BadInput
from invrec.foreground.outliers import without_outliers
from invrec.geometry.matrices import Array
from invrec.search.base import Request
from invrec.search.calibration import Calibration
from invrec.search.result import Match, Verdict, as_taken


class Finder(BaseMatcher):
    """A matcher that can search scenes, by its `_plan`."""

    _calibration: Calibration | None = None

    def find(
        self, image: Any, *, region: ArrayLike | None = None, count: int | None = None, camera: Camera | None = None
    ) -> list[Match]:
        """Every known object in one image, best first.

        Objects may touch, overlap, or be cut by the image's edge. Whatever could be chance is left out.

        Parameters
        ----------
        image : array, path or PIL image
            An array is (height, width), or has RGB or RGBA as a third axis.
        region : (x0, y0, x1, y1) or None, default=None
            Only objects whose centre lies in this box. Poses stay in the coordinates of the whole image.
        count : int or None, default=None
            Only the best so many. Like ``region``, it saves time.
        camera : Camera or None, default=None
            The image is searched without its lens's distortion, and each match gets ``plane_x`` and ``plane_y``.
            Places in pixels stay in the image as it was taken.

        Returns
        -------
        list of Match
            It is empty where the image holds no known object.

        Examples
        --------
        >>> import numpy as np
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> found = Recognizer().fit(shapes, names).find(np.hstack(shapes[2:4]))
        >>> sorted(match.label for match in found)
        ['bolt', 'bracket']
        """
        return self._survey(self._as_rgb(image), Request.checked(region, count), camera)[0]

    def calibrate(self, X: Any, y: Any, *, reset: bool = False) -> Self:
        """Learn from a few of your own scenes what counts as a match. It decides from then on, until the next `fit`.

        Parameters
        ----------
        X : arrays, paths or PIL images
        y : for each image, a list of (label, box)
            As `load_scenes` gives them. Every object of a known class must be marked. A box whose label is None counts
            neither way, and one of another class is an unknown object. A scene may be empty.
        reset : bool, default=False
            Whether to forget the scenes of earlier calls. Otherwise these add to them, and a scene that is given again
            takes its own place.

        Returns
        -------
        self

        Examples
        --------
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> model = Recognizer().fit(shapes[:3], names[:3]).calibrate(shapes[:1], [[("arrow", (0, 0, 135, 135))]])
        >>> [match.label for match in model.find(shapes[0])]
        ['arrow']
        """
        self._check_ready()
        scenes, lessons, earlier = marked_scenes(X, y), [], calibrating.earlier_scenes(self._calibration, reset)
        scenes = [scene._replace(picture=self._as_rgb(scene.picture)) for scene in scenes]
        calibrating.check_labels(scenes, list(map(label_text, self.classes_)))
        for lesson in self._lessons(scenes):
            if isinstance(lesson, BadInput):
                raise lesson
            lessons.append(lesson)
        self._calibration = calibrating.fitted(lessons, earlier)
        return self

    @property
    def _plan(self) -> Plan:
        raise NotImplementedError

    def _index_ahead(self) -> None:
        """Work out now what a model file or a worker should not have to."""
        plan = self._plan
        if plan.searches_scenes and plan.indexes.has_few_residents:
            with threads(self.n_jobs):
                _ = plan.indexes.scenes, plan.occlusion and not plan.is_catalogue and plan.indexes.outlines

    def _pixels_of(self, image: Any) -> Array:
        with _naming(image):
            return read_image(image)

    def _survey(self, image: Any, request: Request, camera: Camera | None = None) -> tuple[list[Match], list[Match]]:
        """What `find` returns, and the best candidates that it rejected."""
        self._check_ready()
        check_camera(camera)
        with _naming(image):
            pixels = without_outliers(read_image(image))
            request.check_within(pixels.shape)
            searched = camera._undistort(pixels) if camera else pixels
        # Through a lens a region is no box, so the search cannot count what lies in it.
        asked = Request(request.most_rejected) if camera and request.region is not None else request
        found, rejected = (
            (as_taken(self._named(verdict), camera) for verdict in each) for each in self._found_in(searched, asked)
        )
        wanted, shown = (
            (match for match in each if request.region is None or request.holds(match.centre[None]))
            for each in (found, rejected)
        )
        return list(islice(wanted, request.count)), list(islice(shown, request.most_rejected))

    def _found_in(self, pixels: Array, request: Request) -> tuple[list[Verdict], list[Verdict]]:
        """Return the verdicts that reach ``min_score``, best first, and then the others."""
        with threads(self.n_jobs):
            found, rejected = Pipeline(self._plan).find(pixels, request)
        least = self.min_score or 0
        kept = sorted((verdict for verdict in found if verdict.score >= least), key=lambda verdict: -verdict.score)
        return kept, [verdict for verdict in found if verdict.score < least] + list(rejected)

    def _lessons(self, scenes: Sequence[MarkedScene]) -> Iterator[Lesson | BadInput]:
        """The candidates of each scene, with their measurements."""
        pupil = copy(self)
        pupil._calibration, pupil.min_score = Calibration.none(), None
        pupil._index_ahead()
        return map_chunks(pupil._lesson, scenes, self.n_jobs)

    def _lesson(self, marked: MarkedScene) -> Lesson | BadInput:
        try:
            image, scene = marked.read()
            found, rejected = self._survey(image, Request(most_rejected=sys.maxsize))
        except BadInput as error:
            return BadInput(error.cause, marked.name)
        return Lesson.of(marked.name, image, scene, found + rejected, set(map(label_text, self.classes_)))


def check_camera(camera: Any) -> None:
    if camera is not None and not isinstance(camera, Camera):
        raise TypeError(f"camera must be a Camera, such as Camera.load('camera.json'); got {camera!r}")


@contextmanager
def _naming(image: Any) -> Iterator[None]:
    try:
        yield
    except BadInput as error:
        raise BadInput(error.cause, str(image) if isinstance(image, FILE_TYPES) else "the image") from error
