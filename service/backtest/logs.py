"""A period's log of live requests, and a preview drawn from one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from service.core.arrays import Floats, Ints, starts_of, take_rows
from service.core.batch import NO_OPTION, Batch, flatten
from service.core.errors import Invalid, quoted
from service.core.request import Option, Request, Sample
from service.core.samples import gather_samples
from service.core.spec import Spec
from service.core.view import LedgerView
from service.pacing import progress_of


@dataclass(frozen=True)
class Log:
    requests: Sequence[Request]
    batch: Batch
    progress: Floats  # by request; above 1 past the horizon
    resources: int

    @classmethod
    def of(cls, requests: Sequence[Request], spec: Spec) -> "Log":
        requests = _timed(_without_retries(requests), spec)
        batch = flatten(requests, spec).batch.as_charged()
        progress = progress_of(batch, LedgerView(np.zeros(len(spec.names)), 0), spec.horizon)
        return cls(requests, batch, progress, len(spec.names))

    def chosen(self, options: Sequence[Option | None]) -> Ints:
        """Each request's option as an index into the batch."""
        starts = self.batch.option_start.tolist()
        return np.array(
            [
                NO_OPTION if option is None else start + request.options.index(option)
                for request, option, start in zip(self.requests, options, starts, strict=False)
            ],
            np.int64,
        )

    def uses(self, chosen: Ints) -> Ints:
        """The uses of the chosen options, in order of arrival."""
        return take_rows(self.batch.use_start, chosen[chosen != NO_OPTION])[1]

    @cached_property
    def median_use(self) -> Floats:
        """By resource, over the options that use it; zero if none does."""
        positive = self.batch.amount > 0
        resource, amount = self.batch.resource[positive], self.batch.amount[positive]
        count = np.bincount(resource, minlength=self.resources)
        ordered = np.append(amount[np.lexsort((amount, resource))], 0.0)
        return np.where(count > 0, ordered[starts_of(count)[:-1] + np.maximum(count - 1, 0) // 2], 0.0)


def draw_preview(requests: Sequence[Request], spec: Spec, p: float) -> tuple[Batch, Sequence[Request]]:
    """The paper's p-Preview: a random share of the log as samples, and the log with a `t` to pair them by."""
    if not 0 < p <= 1:
        raise Invalid(f"p: must be above 0 and at most 1, not {p}")
    if not requests:
        raise Invalid("the log holds no requests; give at least one", "no_samples")
    log = Log.of(requests, spec).requests
    if all(request.t is None for request in log):
        log = [replace(request, t=t) for t, request in enumerate(log)]
    # Its own stream, so that the draw tells nothing of the training's shuffle.
    shown = np.random.default_rng([spec.seed, 1]).permutation(len(log))[: max(round(p * len(log)), 1)]
    return flatten([log[index] for index in np.sort(shown).tolist()], spec).batch, log


def _without_retries(requests: Sequence[Request]) -> list[Request]:
    """The service charges a repeated id once, and refuses it with another body."""
    first_of_id: dict[str | None, int] = {}
    kept = []
    for index, request in enumerate(requests):
        first = first_of_id.setdefault(request.id, index)
        if request.id is None or first == index:
            kept.append(request)
        elif request.options != requests[first].options:
            detail = f"the id {quoted(request.id)} belongs to requests[{first}], which has other options"
            raise Invalid(f"requests[{index}]: {detail}; give each request its own id", "id_conflict")
    return kept


def _timed(requests: list[Request], spec: Spec) -> list[Request]:
    """Timestamps stand in for the clock: as in samples, the first to the last spans the period."""
    samples = [request for request in requests if isinstance(request, Sample)]
    if len(samples) < len(requests) or all(sample.time is None for sample in samples):
        return requests
    progress = gather_samples([samples], spec).batch.progress
    return [
        sample if np.isnan(at) else replace(sample, progress=at)
        for sample, at in zip(samples, progress.tolist(), strict=True)
    ]
