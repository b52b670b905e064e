"""When the next refit of a period is due: often at first, when each request tells much, and near the end."""

from typing import NamedTuple

# A step of progress is this share of the progress so far, or of what is left, within these bounds.
STEP_SHARE = 0.5
SHORTEST_STEP, LONGEST_STEP = 1 / 512, 0.04
LAST_PROGRESS = 0.985
FEWEST_NEW_REQUESTS = 4


class Due(NamedTuple):
    """Either bound makes it due, so a caller's wrong progress can neither stop refits nor hurry them much."""

    progress: float = 1 / 256
    requests: float = 16
    least_requests: float = 8

    def is_reached(self, progress: float, requests: int) -> bool:
        return requests >= self.least_requests and (progress >= self.progress or requests >= self.requests)


def next_due(progress: float, requests: int) -> Due:
    step = min(max(STEP_SHARE * min(progress, 1 - progress), SHORTEST_STEP), LONGEST_STEP)
    if progress + step > LAST_PROGRESS:
        return Due(float("inf"), 2 * requests, 2 * requests)
    expected = requests * step / max(progress, step)  # how many more requests the step should bring
    least = requests + max(expected / 8, FEWEST_NEW_REQUESTS)
    return Due(progress + step, requests + 2 * expected, least)
