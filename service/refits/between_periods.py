"""What to expect of a new period: the earlier ones and the samples, pooled. Old and unlike traffic fades."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from service.core.batch import concatenate
from service.core.spec import Spec
from service.core.traffic import Traffic
from service.pacing.price_plan import Start, price_rest
from service.refits.likeness import Ruler, profile

# Each period counts this much beside the next.
FADING = 0.8
# A count that differs from the latest by this log ratio, beyond chance, weighs a third as much.
COUNT_TOLERANCE = 0.2
# A period is odd if its count is this many times beyond those of all before it.
ODD_COUNT = 2.0


class Pool(NamedTuple):
    traffic: Traffic
    sizes: list[int]  # how many of its requests came from each source


def without_odd_latest(live: list[Traffic], samples: list[Traffic]) -> list[Traffic]:
    """A load test, or a day with only a few probes, has a count without precedent. It waits for a second.

    The samples' count may be a guess, so a precedent for fewer is as many as were sent.
    """
    if not live or not (older := live[1:] + samples):
        return live
    most = max(each.count for each in older)
    fewest = min([each.count for each in live[1:]] + [min(each.count, len(each)) for each in samples])
    return live if fewest / ODD_COUNT <= live[0].count <= most * ODD_COUNT else live[1:]


def pool(spec: Spec, sources: Sequence[Traffic], rng: np.random.Generator) -> Pool:
    """Each source is a whole period's traffic, and the latest comes first."""
    latest, *older = sources
    if not older:
        return Pool(latest, [len(latest)])
    trust = np.array([1.0, *_likeness(spec, latest, older)]) * FADING ** np.arange(len(sources))
    # Thinned and not weighted, since the paper's algorithms take plain samples.
    parts = [
        source.requests.take((rng.random(len(source)) < share).nonzero()[0])
        for source, share in zip(sources, trust, strict=True)
    ]
    counts = np.array([source.count for source in sources])
    surprise = np.maximum(np.log(counts / latest.count) ** 2 - 4 * (1 / counts + 1 / latest.count), 0.0)
    count = np.average(counts, weights=trust * np.exp(-surprise / COUNT_TOLERANCE**2))
    return Pool(Traffic.evenly(concatenate(parts), float(count)), [len(part) for part in parts])


def _likeness(spec: Spec, latest: Traffic, older: Sequence[Traffic]) -> list[float]:
    """1 for a source that differs from the latest by chance alone, and less the surer the difference is."""
    price = price_rest(spec, latest, Start.of_period(spec))[1]
    prices = [price, price / 2]
    reference = profile(spec, latest, prices)
    likeness = []
    for source in older:
        other = profile(spec, source, prices)
        ruler = Ruler(reference, other)
        gap = ruler.gap(reference, other)
        # A source's bias matters in proportion to its size, which is to say beside its own noise.
        likeness.append(ruler.noise(other) / (ruler.noise(other) + gap) if gap else 1.0)
    return likeness
