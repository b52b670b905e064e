"""What a training stores: the arrays that serve, then the samples and the simulation that made them."""

from dataclasses import fields, replace
from itertools import pairwise
from typing import IO

import numpy as np

from service.core.arrays import Arrays, starts_of, take_rows
from service.core.batch import Batch
from service.core.samples import Samples
from service.method.policy import in_section, section
from service.method.training import Trained
from storage import codec
from storage.policies import StoredPolicy

SERVING, ARCHIVE = "serving/", "archive/"
# Absent from a survey's archive, which therefore cannot be trained on again.
STATED_PROGRESS = "stated_progress"
# The id of the one option of a survey's answer, and of a purchase.
PURCHASE = "purchase"


def write_policy(trained: Trained, samples: Samples | None, file: IO[bytes]) -> codec.Manifest:
    """The samples are kept in shuffled order, so that a page of the history is a few short reads."""
    simulation = trained.simulation
    archive = {field.name: getattr(simulation.shuffled, field.name) for field in fields(Batch)}
    archive |= {
        "permutation": simulation.permutation,
        "keys": simulation.keys,
        "decisions": simulation.decisions,
        "first_position": np.array([simulation.run.first_position]),
    }
    names = [PURCHASE] if samples is None else samples.option_names
    if samples is None:
        archive["option_name"] = np.zeros(len(simulation.shuffled.value), np.int32)
    else:
        archive["option_name"] = samples.option_name[
            take_rows(samples.batch.option_start, simulation.permutation)[1]
        ]
        archive[STATED_PROGRESS] = samples.batch.progress[simulation.permutation]
    encoded = [name.encode() for name in names]
    archive["name_start"] = starts_of(np.array([len(name) for name in encoded], np.int64))
    archive["names"] = np.frombuffer(b"".join(encoded), np.uint8)
    return codec.write(in_section(SERVING[:-1], trained.arrays) | in_section(ARCHIVE[:-1], archive), file)


def write_serving(arrays: Arrays, file: IO[bytes]) -> codec.Manifest:
    """For a refit, whose samples are kept elsewhere."""
    return codec.write(in_section(SERVING[:-1], arrays), file)


def has_samples(manifest: codec.Manifest) -> bool:
    return ARCHIVE + STATED_PROGRESS in manifest.arrays


def sizes(manifest: codec.Manifest) -> tuple[int, int, int]:
    """How many samples, options and uses are stored."""
    samples, options, uses = (manifest.arrays[ARCHIVE + name].shape[0] for name in ("t", "value", "amount"))
    return samples, options, uses


def read_samples(manifest: codec.Manifest, file: IO[bytes]) -> Samples:
    """The samples in the order in which they were sent."""
    archive: Arrays = section(codec.read(manifest, file), ARCHIVE[:-1])
    shuffled = Batch(**{field.name: archive[field.name] for field in fields(Batch)})
    order = archive["permutation"].argsort()
    text, starts = archive["names"].tobytes(), archive["name_start"].tolist()
    return Samples(
        replace(shuffled, progress=archive[STATED_PROGRESS]).take(order),
        archive["option_name"][take_rows(shuffled.option_start, order)[1]],
        [text[start:end].decode() for start, end in pairwise(starts)],
    )


async def read_shuffled(stored: StoredPolicy, first: int, last: int) -> Batch:
    """The samples at these positions of the simulation."""
    option_start = await stored.items(ARCHIVE + "option_start", first, last + 1)
    use_start = await stored.items(ARCHIVE + "use_start", option_start[0], option_start[-1] + 1)
    return Batch(
        await stored.items(ARCHIVE + "t", first, last),
        await stored.items(ARCHIVE + "progress", first, last),
        option_start - option_start[0],
        await stored.items(ARCHIVE + "value", option_start[0], option_start[-1]),
        use_start - use_start[0],
        await stored.items(ARCHIVE + "resource", use_start[0], use_start[-1]),
        await stored.items(ARCHIVE + "amount", use_start[0], use_start[-1]),
    )
