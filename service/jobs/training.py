"""Train in a child process, then put the policy live in one step."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import msgspec

from service.allocators.archive import set_aside, write_policy
from service.allocators.catalogue import Allocator, Catalogue
from service.allocators.refusals import EXPECTED, public
from service.black_boxes.protocol import Progress
from service.core import errors
from service.core.errors import AllotmentError, Invalid, Unavailable
from service.core.fairness import Shares
from service.core.placing import last_time
from service.core.spec import Spec
from service.deciding.views import read_balances
from service.jobs.processes import Children
from service.jobs.scratch import Scratch
from service.jobs.sources import Stored, Upload, download_samples
from service.training.training import Opening, problem_of, train_on
from storage import jobs, policies
from storage.allocators import new_token
from storage.connection import Connection
from storage.policies import Publication, Ticket

HEARTBEAT_SECONDS = 0.5
# A running job that has been silent for this long has lost its worker.
SILENCE_SECONDS = 10
MOST_JOBS = 16
_READING_SHARE, _SIMULATING_SHARE = 0.5, 0.45

Report = dict[str, Any]

log = logging.getLogger("allotment.training")


@dataclass(frozen=True)
class Job:
    id: str
    state: jobs.State
    progress: float
    report: Report | None = None
    error: AllotmentError | None = None


class Trainer:
    def __init__(self, catalogue: Catalogue, children: Children, on_trained: Callable[[float], None]) -> None:
        self._catalogue, self._children, self._on_trained = catalogue, children, on_trained
        self._redis = catalogue.redis
        self._jobs: set[asyncio.Task[None]] = set()
        self._job_shares = Shares(MOST_JOBS)

    async def train(self, name: str, upload: Upload | None) -> Report:
        """Without an upload, on the stored samples."""
        return await self._train(*await self._begin(name, upload), upload, lambda share: None)

    async def start_job(self, name: str, upload: Upload | None, cleanup: ExitStack) -> Job:
        """Once the job has started, it takes over the clean-up of its upload."""
        if not self._job_shares.has_room(name, 1):
            raise Unavailable("this worker has too many trainings waiting; try again", "overloaded")
        allocator, ticket = await self._begin(name, upload)
        await jobs.put(self._redis, ticket, "running", 0)
        task = asyncio.create_task(self._run_job(allocator, ticket, upload))
        self._jobs.add(task)
        self._job_shares.add(name, 1)
        task.add_done_callback(self._jobs.discard)
        task.add_done_callback(lambda _: self._job_shares.add(name, -1))
        taken_over = cleanup.pop_all()
        task.add_done_callback(lambda _: taken_over.close())
        return Job(ticket.policy_id.decode(), "running", 0.0)

    async def find_job(self, name: str, id: str) -> Job:
        job = await jobs.find(self._redis, name, id)
        if job.state == "done":
            return Job(id, "done", 1.0, {"version": int(job.number), **msgspec.json.decode(job.detail)})
        if job.state == "failed":
            kind, detail, code = msgspec.json.decode(job.detail)
            return Job(id, "failed", job.number, error=getattr(errors, kind)(detail, code))
        if job.silent_seconds > SILENCE_SECONDS:
            return Job(id, "failed", job.number, error=_interrupted())
        return Job(id, "running", job.number)

    async def close(self) -> None:
        for task in self._jobs:
            task.cancel()
        await asyncio.gather(*self._jobs, return_exceptions=True)

    async def _begin(self, name: str, upload: Upload | None) -> tuple[Allocator, Ticket]:
        allocator = await self._catalogue.fresh(name)
        if upload is None and allocator.training is None:
            raise Invalid("samples: the body is empty and none are stored; send at least one", "no_samples")
        return allocator, await policies.take_ticket(self._redis, name, allocator.uid, new_token())

    async def _train(
        self, allocator: Allocator, ticket: Ticket, upload: Upload | None, progress: Progress
    ) -> Report:
        started = time.monotonic()
        with Scratch() as stored, Scratch() as policy:
            source = upload or await download_samples(self._catalogue, allocator.name, stored)
            work = partial(_read_and_train, allocator.stated, await self._opening(allocator), source, policy)
            made, report = await self._children.run("training", allocator.name, work, progress)
            report = await publish(self._redis, ticket, made, policy, report, started)
        self._on_trained(report["seconds"])
        return report

    async def _opening(self, allocator: Allocator) -> Opening | None:
        if not allocator.stated.season_days:
            return None
        found = await self._catalogue.retrying(allocator.name, partial(read_balances, self._redis))
        if found.began is None:
            return Opening(found.now, found.now) if allocator.stated.clock == "server" else None
        return Opening(found.began, found.now)

    async def _run_job(self, allocator: Allocator, ticket: Ticket, upload: Upload | None) -> None:
        progress = [0.0]
        training = asyncio.create_task(
            self._train(allocator, ticket, upload, partial(progress.__setitem__, 0))
        )
        try:
            while not (await asyncio.wait([training], timeout=HEARTBEAT_SECONDS))[0]:
                with suppress(*EXPECTED):  # the training may outlast a short outage
                    await jobs.put(self._redis, ticket, "running", progress[0])
            training.result()
        except (Exception, asyncio.CancelledError) as cause:
            training.cancel()
            error = _interrupted() if isinstance(cause, asyncio.CancelledError) else public(cause)
            if not isinstance(cause, (*EXPECTED, asyncio.CancelledError)):
                log.exception("training failed", extra={"allocator": allocator.name})
            with suppress(*EXPECTED):  # silence reads as failure too
                failure = msgspec.json.encode([type(error).__name__, error.detail, error.code])
                await jobs.put(self._redis, ticket, "failed", progress[0], failure)


async def publish(
    redis: Connection, ticket: Ticket, made: Publication, policy: Scratch, report: Report, started: float
) -> Report:
    def timed_report() -> bytes:
        report["seconds"] = round(time.monotonic() - started, 3)
        return msgspec.json.encode(report)

    version = await policies.publish(redis, ticket, made, policy.file, timed_report)
    facts = {"allocator": ticket.name, "version": version, "samples": report["samples"]}
    log.info("policy published", extra=facts)
    return {"version": version, **report}


def _read_and_train(
    spec: Spec, opening: Opening | None, source: Upload | Stored, into: Scratch, progress: Progress
) -> tuple[Publication, Report]:
    samples, warnings = source.load(spec, lambda share: progress(_READING_SHARE * share))
    problem = problem_of(spec, samples, opening)
    now = max(last_time(samples.time), 0.0) if spec.season_days else None
    del samples
    with Scratch() as aside:
        problem, stated = set_aside(problem, aside.file)
        trained = train_on(problem, lambda share: progress(_READING_SHARE + _SIMULATING_SHARE * share))
        manifest = write_policy(trained, problem, into.file, stated)
    report = trained.report | {"warnings": warnings + trained.report["warnings"]}
    return Publication(manifest, now), report


def _interrupted() -> Unavailable:
    return Unavailable("the worker stopped before the training ended; train again", "training_interrupted")
