"""Backtest an allocator's spec and stored samples on uploaded requests, in a child process."""

from functools import partial
from typing import Any

from service.allocators.catalogue import Catalogue
from service.black_boxes.protocol import Progress
from service.core.errors import Invalid
from service.core.spec import Spec
from service.jobs.processes import Children
from service.jobs.scratch import Scratch
from service.jobs.sources import Stored, Upload, download_samples


async def backtest(catalogue: Catalogue, children: Children, name: str, live: Upload) -> dict[str, Any]:
    with Scratch() as copy:
        stored = await download_samples(catalogue, name, copy)
        spec = (await catalogue.fresh(name)).stated
        return await children.run("backtest", name, partial(_run, spec, stored, live))


def _run(spec: Spec, stored: Stored, live: Upload, progress: Progress) -> dict[str, Any]:
    from service.backtest import run_backtest  # the rivals never load in a worker

    requests = [request for chunk in live.chunks(spec, progress) for request in chunk]
    if not requests:
        raise Invalid("requests: there are none; send at least one", "no_requests")
    return run_backtest(spec, stored.load(spec, progress)[0], [requests]).summary()
