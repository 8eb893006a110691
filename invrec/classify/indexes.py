"""The indexes of one set of examples, one for each kind of search. Each is built when it is first needed."""

import threading
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from invrec.base.parallel import map_chunks
from invrec.foreground.cutout import has_inside
from invrec.foreground.printed import LARGE_CATALOGUE, is_printed, may_be_printed
from invrec.geometry.matrices import Array
from invrec.search.examples import Examples
from invrec.search.learned.judges import DefaultJudge
from invrec.search.learned.views import FEATURES_VERSION, LearnedSearch
from invrec.search.rows import ranks_within
from invrec.search.shapes.templates import TemplateSearch
from invrec.search.tables import Tables
from invrec.search.views_allowed import ViewsAllowed

if TYPE_CHECKING:  # These modules import Numba, which is slow.
    from invrec.inspection.golden import GoldenSample
    from invrec.search.outlines.curves import CurveSearch
    from invrec.search.scene.library import Library
    from invrec.search.scene.propose.catalogue import Catalogue
    from invrec.search.scene.search import SceneSearch

Search = TypeVar("Search")

OUTLINE_TABLES_VERSION, SCENE_TABLES_VERSION = 1, 7
"""Raise one when anything changes that its search works out from an example."""

_SOON_INDEXED = 500  # Describing this many examples for the scene search takes about ten seconds.
_MOST_LEARNED_RESIDENTS = 1000  # A scene search for this many examples takes about 1 GB.
_LEARNED_SIZE = 32  # A normalized image has this many pixels a side, which its gradient histograms need.
_GOLDEN_KEPT = 8  # This many golden samples are cached, of up to 80 MB each.
_BUILDING = threading.RLock()


class Indexes:
    def __init__(self, examples: Examples, allowed: ViewsAllowed, *, by_mass: bool = True) -> None:
        """``by_mass`` says whether the outline search takes an object's centre of mass, as the other searches do."""
        self.examples, self.allowed, self._by_mass = examples, allowed, by_mass
        self._tables = {"outlines": Tables(OUTLINE_TABLES_VERSION), "scenes": Tables(SCENE_TABLES_VERSION)}
        self.is_learned = False
        self._catalogue: Catalogue | dict[str, Any] | None = None
        """This holds the catalogue once there is one, or its state from a file."""
        self._built: dict[str, Any] = {}
        self._textured: dict[int, bool] = {}

    def __getstate__(self) -> dict[str, Any]:
        """The others are many times the size, and are quickly built again from their tables."""
        kept = {name: search for name, search in self._built.items() if name in ("templates", "learned", "catalogue")}
        return vars(self) | {"_built": kept}

    def _once(self, name: str, build: Callable[[], Search]) -> Search:
        if name not in self._built:
            with _BUILDING:
                if name not in self._built:
                    self._built[name] = build()
        return self._built[name]

    @property
    def templates(self) -> TemplateSearch:
        return self._once("templates", partial(TemplateSearch, self.examples, self.allowed))

    @property
    def outlines(self) -> "CurveSearch":
        from invrec.search.outlines.curves import CurveSearch

        return self._once(
            "outlines", partial(CurveSearch, self.examples, self.allowed, self._tables["outlines"], self._by_mass)
        )

    @property
    def scenes(self) -> "SceneSearch":
        return self._once("scenes", self._scene_search)

    @property
    def library(self) -> "Library":
        from invrec.search.scene.library import Library

        return self._once("library", partial(Library, self.examples, self.allowed))

    def golden_sample(self, example: int) -> "GoldenSample":
        from invrec.inspection.golden import GoldenSample

        return self._once("golden", lambda: lru_cache(_GOLDEN_KEPT)(partial(GoldenSample.of, self.examples)))(example)

    def _scene_search(self) -> "SceneSearch":
        from invrec.search.scene.propose.shortlist import Shortlist
        from invrec.search.scene.search import SceneSearch

        shortlist = Shortlist(catalogue, self.allowed) if (catalogue := self.catalogued()) else None
        learned = self.learned() if self.is_learned else None
        return SceneSearch(self.library, self._tables["scenes"], self.residents, shortlist, learned)

    @property
    def residents(self) -> Array:
        """The examples that the scene search always looks for.

        A learned model may have more than fit in memory. Then the first examples of each class are the residents, and
        the others are searched for where the classifier names them.
        """
        everything = np.arange(len(self.examples))
        if self.is_learned:
            ranks = ranks_within(self.examples.classes, everything)
            return np.sort(ranks.argsort(kind="stable")[:_MOST_LEARNED_RESIDENTS])
        catalogue = self.catalogued()
        return np.setdiff1d(everything, catalogue.objects["example"]) if catalogue and catalogue.objects else everything

    @property
    def has_few_residents(self) -> bool:
        """Whether the scene search has few enough examples to index them without a long wait."""
        return len(self.residents) <= _SOON_INDEXED

    def catalogued(self, n_jobs: int | None = None) -> "Catalogue | None":
        """Return the catalogue, or None unless there are so many printed examples that they need a shortlist."""
        return self._once("catalogue", partial(self._catalogue_if_large, n_jobs))

    def _catalogue_if_large(self, n_jobs: int | None) -> "Catalogue | None":
        if self.is_learned or len(self.examples) <= LARGE_CATALOGUE:
            return None
        if self._catalogue is None and not self._has_many_printed():
            return None
        from invrec.search.scene.propose.catalogue import Catalogue

        if not isinstance(self._catalogue, Catalogue):
            self._catalogue = Catalogue.restore(self._catalogue, len(self.examples))
        self._catalogue.extend(
            self.examples, lambda work, chunks, count: map_chunks(work, chunks, n_jobs, ("Indexing", count))
        )
        return self._catalogue

    def _has_many_printed(self) -> bool:
        suspects = (number for number, packed in enumerate(self.examples.packed) if may_be_printed(packed))
        printed = (number for number in suspects if is_printed(self.examples.cutout(number)))
        if next(islice(printed, LARGE_CATALOGUE, None), None) is None:
            return False
        self._tables["scenes"] = Tables(SCENE_TABLES_VERSION)  # The old tables described every example.
        return True

    def has_texture(self, class_number: int) -> bool:
        """Whether any example of a class is textured. The scene search knows too, but only once it has indexed all."""
        examples = np.flatnonzero(self.examples.classes == class_number).tolist()
        return any(has_inside(self.examples.packed[example]) and self._is_textured(example) for example in examples)

    def _is_textured(self, example: int) -> bool:
        from invrec.search.scene.template import Template

        if example not in self._textured:
            self._textured[example] = Template(self.examples.cutout(example, with_colour=True)).is_textured
        return self._textured[example]

    def learned(self, n_jobs: int | None = None, state: dict[str, Any] | None = None) -> LearnedSearch:
        """The learned search. It is trained unless ``state``, from `export_learned`, is of the present features."""

        def build() -> LearnedSearch:
            judge = DefaultJudge(_LEARNED_SIZE)
            search = LearnedSearch(self.examples, self.allowed, judge, _LEARNED_SIZE)
            if state and state["version"] == FEATURES_VERSION:
                search.state, judge.kernel.state = state["search"], state["kernel"]
                judge.colours.state = state.get("colours", {})
            else:
                search.fit("auto", partial(map_chunks, n_jobs=n_jobs))
            return search

        return self._once("learned", build)

    @classmethod
    def around(cls, learned: LearnedSearch) -> "Indexes":
        """Make the indexes of a model whose classifier is the user's own."""
        indexes = cls(learned.examples, learned.allowed)
        indexes.is_learned, indexes._built["learned"] = True, learned
        return indexes

    def export_learned(self) -> dict[str, Any]:
        search = self._built["learned"]
        state = {"version": FEATURES_VERSION, "search": search.state, "kernel": search.judge.kernel.state}
        return state | {"colours": colours} if (colours := search.judge.colours.state) else state

    def update(self, n_jobs: int | None = None) -> None:
        """Take in the examples that are new."""
        # Then the tables may hold only the stand-in for an empty gallery.
        if "regions" not in self._tables["scenes"].by_name:
            self._tables["scenes"] = Tables(SCENE_TABLES_VERSION)
        kept, self._built = self._built.get("templates"), {}
        if kept and not self.catalogued(n_jobs):
            kept.update()
            self._built["templates"] = kept

    def export_tables(self) -> dict[str, Any]:
        state = {name: tables.export() for name, tables in self._tables.items() if tables.count}
        return state | {"catalogue": catalogue.export()} if (catalogue := self.catalogued()) else state

    def restore_tables(self, state: dict[str, Any]) -> None:
        self._catalogue = state.get("catalogue")
        for name, tables in self._tables.items():
            tables.restore(state.get(name))
