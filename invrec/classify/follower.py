"""Following the objects of a model through a video."""

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from invrec.base.camera import Camera
from invrec.base.samples import FILE_TYPES, as_sequence, read_image
from invrec.classify.finder import Finder, check_camera
from invrec.classify.pipeline import Pipeline
from invrec.errors import BadInput
from invrec.foreground.query import Query
from invrec.search.base import Request
from invrec.search.result import Match, Verdict, as_taken


class Follower(Finder):
    """A finder that starts each frame from the poses in the last one."""

    def track(self, frames: Iterable[Any], *, camera: Camera | None = None) -> Iterator[Match]:
        """Follow one object through a video.

        The object's class and last pose start each next frame (Section 4A). That is far quicker than a search, and
        holds on through cover, blur and strong perspective. When the fit worsens, the search starts again.

        Parameters
        ----------
        frames : iterable of arrays, paths or PIL images
            They are read as they arrive, and may share one buffer.
        camera : Camera or None, default=None
            As for `find`.

        Returns
        -------
        iterator of Match
            There is one for each frame.

        Examples
        --------
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> [match.label for match in Recognizer().fit(shapes, names).track([shapes[0]] * 2)]
        ['arrow', 'arrow']
        """
        self._check_ready()
        check_camera(camera)
        return (as_taken(match, camera) for match in self._track(self._frames(frames, camera)))

    def track_all(self, frames: Iterable[Any], *, camera: Camera | None = None) -> Iterator[list[Match]]:
        """Follow every known object through a video. New ones are sought every fourth frame.

        Parameters
        ----------
        frames : iterable of arrays, paths or PIL images
            They are read as they arrive, and may share one buffer.
        camera : Camera or None, default=None
            As for `find`.

        Returns
        -------
        iterator of lists of Match
            Each object keeps its number, ``Match.track``. A frame that cannot be read has none, and gives a warning.

        Examples
        --------
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> [match.track for (match,) in Recognizer().fit(shapes, names).track_all([shapes[0]] * 2)]
        [1, 1]
        """
        self._check_ready()
        check_camera(camera)
        return ([as_taken(match, camera) for match in each] for each in self._track_all(self._frames(frames, camera)))

    def _frames(self, frames: Any, camera: Camera | None) -> Iterator[Any]:
        """Yield each frame as the trackers take it. A frame of another size than the camera's is an error."""
        items = map(
            self._as_rgb, as_sequence(frames, "frames") if isinstance(frames, (*FILE_TYPES, np.ndarray)) else frames
        )
        return map(partial(_undistorted, camera), items) if camera else items

    def _track(self, frames: Iterable[Any]) -> Iterator[Match]:
        from invrec.search.tracking.trackers import OneTracker

        pipeline, must_stand_out = Pipeline(self._plan), not self._plan.searches_scenes

        def search(query: Query) -> Verdict:
            try:
                return next(pipeline.recognize([query.checked(must_stand_out=must_stand_out)], True))
            except BadInput as error:
                return Verdict.of_bad_input(error)

        tracker = OneTracker(pipeline, search)
        for frame in frames:
            try:
                verdict = tracker.step(Query(frame))
            except BadInput as error:
                verdict = Verdict.of_bad_input(error)
            yield self._labelled(verdict)

    def _track_all(self, frames: Iterable[Any]) -> Iterator[list[Match]]:
        from invrec.search.tracking.trackers import AllTracker

        pipeline, least = Pipeline(self._plan), self.min_score or 0
        tracker = AllTracker(pipeline, lambda query: self._found_in(query.image, Request())[0])
        for number, frame in enumerate(frames):
            try:
                verdicts = tracker.step(Query(frame))
            except BadInput as error:
                if error is not frame:  # An error that was passed in as a frame has been reported already.
                    warnings.warn(f"Frame {number} was skipped: {error.cause}", stacklevel=2)
                tracker.skip()
                verdicts = []
            yield [self._named(verdict) for verdict in verdicts if verdict.score >= least]


def _undistorted(camera: Camera, frame: Any) -> Any:
    try:
        image = read_image(frame)
    except BadInput:
        return frame  # The tracker reports it.
    return camera._undistort(image)
