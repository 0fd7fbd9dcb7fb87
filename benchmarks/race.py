"""Time to equal quality: tune each contestant for the fewest steps, then time it unwatched."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from common import in_turns, psnr
from contestants import SETTINGS, Task
from numpy.typing import NDArray

Contestant = Callable[..., None]


@dataclass(frozen=True)
class Finish:
    settings: dict[str, Any]
    scores: list[float]  # PSNR after each step.
    times: NDArray  # In seconds, for each turn.


class _Reached(Exception):
    pass


def scores_until(
    contestant: Contestant, task: Task, goal: float, steps: int, **settings: Any
) -> list[float]:
    scores: list[float] = []

    def watch(x: NDArray) -> None:
        scores.append(psnr(x.reshape(task.truth.shape), task.truth))
        if scores[-1] >= goal:
            raise _Reached

    with suppress(_Reached), np.errstate(all="ignore"):
        contestant(task, steps, watch, **settings)
    return scores


def best_settings(contestant: Contestant, task: Task, goal: float, most: int) -> dict[str, Any]:
    """The settings that reach the goal with the least work, or else come closest."""
    best, least = {}, (np.inf, 0.0)
    for settings in SETTINGS[contestant]:
        work_per_step = settings.get("inner", 0) + 1
        steps = int(min(most, least[0]) / work_per_step) or 1
        scores = scores_until(contestant, task, goal, steps, **settings)
        cost = len(scores) * work_per_step if scores[-1] >= goal else np.inf, -scores[-1]
        if cost < least:
            best, least = settings, cost
    return best


def race(
    settings: dict[Contestant, dict[str, Any]], task: Task, goal: float, most: int
) -> dict[Contestant, Finish]:
    """Each contestant with its settings, for the steps that it needs."""
    scores = {each: _needed(each, task, goal, most, settings[each]) for each in settings}
    calls = [partial(each, task, len(scores[each]), None, **settings[each]) for each in settings]
    times = in_turns(*calls, turns=6)[:, 1:]  # The first turn warms up.
    pairs = zip(settings, times, strict=True)
    return {each: Finish(settings[each], scores[each], own) for each, own in pairs}


def _needed(
    contestant: Contestant, task: Task, goal: float, most: int, settings: dict[str, Any]
) -> list[float]:
    steps = most // (settings.get("inner", 0) + 1)
    scores = scores_until(contestant, task, goal, steps, **settings)
    if scores[-1] < goal:  # It never gets there: time it to within 0.1 dB of its own best.
        return scores[: int(np.argmax(np.array(scores) >= max(scores) - 0.1)) + 1]
    return scores
