"""The indexes of one set of examples, one for each kind of search. Each is built when it is first needed."""

import threading
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from invrec.base.parallel import map_chunks
from invrec.foreground.cutout import has_inside, has_whole_image
from invrec.search.examples import Examples
from invrec.search.learned.judges import DefaultJudge
from invrec.search.learned.views import FEATURES_VERSION, LearnedSearch
from invrec.search.shapes.templates import TemplateSearch
from invrec.search.tables import Tables
from invrec.search.views_allowed import ViewsAllowed

if TYPE_CHECKING:  # these two bring in Numba, which is slow to import
    from invrec.search.outlines.curves import CurveSearch
    from invrec.search.scene.search import SceneSearch

Search = TypeVar("Search")

OUTLINE_TABLES_VERSION, SCENE_TABLES_VERSION = 1, 4
"""Raise one when anything changes that its search works out from an example."""

_LEARNED_SIZE = 32
_BUILDING = threading.RLock()


class Indexes:
    def __init__(self, examples: Examples, allowed: ViewsAllowed, *, by_mass: bool = True) -> None:
        """``by_mass``: whether the outline search takes an object's centre where the others do."""
        self.examples, self.allowed, self._by_mass = examples, allowed, by_mass
        self._tables = {"outlines": Tables(OUTLINE_TABLES_VERSION), "scenes": Tables(SCENE_TABLES_VERSION)}
        self._built: dict[str, Any] = {}
        self._textured: dict[int, bool] = {}

    def __getstate__(self) -> dict[str, Any]:
        """The others are many times the size, and are quickly built again from their tables."""
        kept = {name: search for name, search in self._built.items() if name in ("templates", "learned")}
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
        from invrec.search.scene.search import SceneSearch

        return self._once("scenes", partial(SceneSearch, self.examples, self.allowed, self._tables["scenes"]))

    @property
    def has_whole_images(self) -> bool:
        return self._once("has_whole_images", lambda: any(map(has_whole_image, self.examples.packed)))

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
        """Trained, unless ``state`` from `export_learned` is of the present features."""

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

    def export_learned(self) -> dict[str, Any]:
        search = self._built["learned"]
        state = {"version": FEATURES_VERSION, "search": search.state, "kernel": search.judge.kernel.state}
        return state | {"colours": colours} if (colours := search.judge.colours.state) else state

    def update(self) -> None:
        """Take in the examples that are new."""
        self._built = {name: search for name, search in self._built.items() if name == "templates"}
        for templates in self._built.values():
            templates.update()

    def export_tables(self) -> dict[str, Any]:
        return {name: tables.export() for name, tables in self._tables.items() if tables.count}

    def restore_tables(self, state: dict[str, Any]) -> None:
        for name, tables in self._tables.items():
            tables.restore(state.get(name))
