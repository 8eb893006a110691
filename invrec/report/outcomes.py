"""A running summary of results, whose size hardly grows with their number."""

import heapq
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from invrec.base.scenes import label_text
from invrec.geometry.matrices import Array
from invrec.search.result import Match

NO_ANSWER = "(no answer)"
BINS = 50
_KEPT = 12


@dataclass(frozen=True)
class Case:
    """One query and what became of it. ``item`` is its path or its pixels."""

    name: str
    item: Any
    match: Match
    truth: str | None = None
    model: Any = None

    @property
    def answer(self) -> str:
        return NO_ANSWER if self.match.reason else label_text(self.match.label)


@dataclass
class Outcomes:
    pairs: Counter[tuple[str | None, str]] = field(default_factory=Counter)
    """How often each true label, if it is known, got each answer."""
    right: Array = field(default_factory=lambda: np.zeros(BINS, int))
    """Scores of right answers, or of all answers where the truth is not known."""
    wrong: Array = field(default_factory=lambda: np.zeros(BINS, int))
    rivals: Array = field(default_factory=lambda: np.zeros(BINS, int))
    """Scores of second-best classes: what an object would score if the model did not know it."""
    total: int = 0
    score_sums: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    _worst: list[tuple[tuple[float, float], int, Case]] = field(default_factory=list)

    def add(self, case: Case) -> None:
        match, mistaken = case.match, case.truth is not None and case.answer != case.truth
        self.pairs[case.truth, case.answer] += 1
        self.total += 1
        self.score_sums[case.answer if case.truth is None else case.truth] += match.score
        if not match.reason:
            (self.wrong if mistaken else self.right)[_bin(match.score)] += 1
            if match.runners_up and not mistaken:
                self.rivals[_bin(match.runners_up[0][1])] += 1
        # The most confident mistakes come first; after all mistakes, the weakest answers.
        heapq.heappush(self._worst, ((mistaken, match.score if mistaken else -match.score), -self.total, case))
        if len(self._worst) > _KEPT:
            heapq.heappop(self._worst)

    @property
    def unanswered(self) -> int:
        return sum(count for (_, answer), count in self.pairs.items() if answer == NO_ANSWER)

    @property
    def has_truth(self) -> bool:
        return any(truth is not None for truth, _ in self.pairs)

    @property
    def accuracy(self) -> float:
        return int(self.right.sum()) / max(self.total, 1)

    def worst(self) -> list[Case]:
        return [case for *_, case in sorted(self._worst, key=lambda entry: entry[:2], reverse=True)]

    def per_class(self) -> list[dict[str, Any]]:
        """Each class's count, mean score and, where the truth is known, recall and precision."""
        asked: Counter[str] = Counter()
        given: Counter[str] = Counter()
        for (truth, answer), count in self.pairs.items():
            asked[answer if truth is None else truth] += count
            given[answer] += count
        rows = []
        for label, count in sorted(asked.items()):
            hits = self.pairs[label, label]
            row = {"label": label, "count": count, "score": self.score_sums[label] / count}
            rows.append(row | {"recall": hits / count, "precision": hits / given[label] if given[label] else None})
        return rows

    def confusions(self) -> list[tuple[str, str, int]]:
        return [(t, answer, count) for (t, answer), count in self.pairs.most_common() if t is not None and t != answer]

    def suggested_min_score(self) -> float | None:
        """The middle of the range that best parts right answers from wrong ones and from second-best classes."""
        unwanted = self.wrong + self.rivals
        if not self.right.any() or not unwanted.any():
            return None
        merit = np.cumsum(unwanted) / unwanted.sum() - np.cumsum(self.right) / self.right.sum()
        return round(float(np.median(np.flatnonzero(merit >= merit.max() - 1e-9)) + 1) / BINS, 2)


def _bin(score: float) -> int:
    return min(int(score * BINS), BINS - 1)
