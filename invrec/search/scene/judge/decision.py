"""The judge's steps, in order: the overlapping candidates, patterns, and any calibration."""

from invrec.search.scene.candidates import Candidate
from invrec.search.scene.judge import calibrated
from invrec.search.scene.judge.naming import Namer
from invrec.search.scene.judge.overlap import choose
from invrec.search.scene.judge.repetition import without_patterns
from invrec.search.scene.scene import Scene


def judged(
    scene: Scene, candidates: list[Candidate], chance: float, namer: Namer, most_rejected: int
) -> tuple[list[Candidate], list[Candidate]]:
    """What is found, and the best of what is rejected."""
    found: list[Candidate] = []
    calibration = scene.conditions.calibration
    wanted = (len(candidates), calibrated.LOW_THRESHOLD * chance) if calibration else (most_rejected, 0.0)
    chosen, rejected = choose(candidates, chance, namer, *wanted)
    for candidate in chosen:
        tested = without_patterns(scene, candidate, chance)
        (rejected if tested.evidence < min(chance, candidate.evidence) else found).append(tested)
    rejected.sort(key=lambda each: -each.evidence)
    if calibration:
        found, rejected = calibrated.decided(scene, found, rejected, candidates, chance)
    return found, rejected[:most_rejected]
