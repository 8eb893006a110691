"""What a search is, and the one loop that runs a model's searches in order."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

from invrec.foreground.query import Query
from invrec.foreground.segmentation import NO_OBJECT
from invrec.geometry.matrices import Array
from invrec.search.result import LOST, Match, Verdict

Result = TypeVar("Result")


class Detections(NamedTuple):
    """The objects in one image."""

    found: Sequence[Verdict] = ()
    rejected: Sequence[Verdict] = ()
    """The best candidates that were turned down."""
    is_complete: bool = False
    """Whether the image surely holds nothing else."""


class Search:
    """One way of answering. Each method takes the result so far, and returns it unchanged where it does not apply."""

    def recognize(self, query: Query, best: Verdict, with_pose: bool) -> Verdict:
        """The one object that a query shows."""
        return best

    def recognize_all(self, queries: Iterable[Query], with_pose: bool) -> Iterable[Verdict]:
        """For a model that has no other search, and so may work on many queries at once."""
        return (self.recognize(query, Verdict.none(NO_OBJECT), with_pose) for query in queries)

    def find(self, image: Array, so_far: Detections, most_rejected: int) -> Detections:
        """Every object in an image."""
        return so_far

    def follow(self, query: Query, best: Verdict, last: Match) -> Verdict:
        """The object of the ``last`` frame, starting from its pose there."""
        return best


class Cascade:
    """Searches, the quickest first."""

    def __init__(self, searches: Sequence[Search]) -> None:
        self.searches = searches

    def recognize(self, query: Query, with_pose: bool) -> Verdict:
        return self._run(lambda search, best: search.recognize(query, best, with_pose), Verdict.none(NO_OBJECT))

    def recognize_all(self, queries: Iterable[Query], with_pose: bool) -> Iterable[Verdict]:
        if len(self.searches) == 1:
            return self.searches[0].recognize_all(queries, with_pose)
        return (self.recognize(query, with_pose) for query in queries)

    def find(self, image: Array, most_rejected: int) -> Detections:
        return self._run(lambda search, so_far: search.find(image, so_far, most_rejected), Detections())

    def follow(self, query: Query, last: Match) -> Verdict:
        return self._run(lambda search, best: search.follow(query, best, last), Verdict.none(LOST))

    def _run(self, step: Callable[[Search, Result], Result], result: Result) -> Result:
        for search in self.searches:
            result = step(search, result)
        return result
