"""What a training stores: the arrays that serve, then the simulation, and the samples as they were stated."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain, pairwise
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from service.core.accounts import Accounts
from service.core.arrays import Arrays, Ints, in_section, section, starts_of, take_rows
from service.core.batch import Batch
from service.core.samples import Finals, Samples
from service.core.spec import Spec
from service.training.training import Problem, Trained
from storage import codec
from storage.policies import StoredPolicy

SERVING, ARCHIVE = "serving/", "archive/"
# Only where the simulation ran on a translation. Otherwise the archive's samples are the stated ones.
STATED = "stated/"
# Absent from a survey's archive, which therefore cannot be trained on again.
STATED_PROGRESS = "stated_progress"
# The id of the one option of a survey's answer, and of a purchase.
PURCHASE = "purchase"

_BY_REQUEST, _BY_OPTION, _BY_USE = ("t", "progress"), ("value",), ("resource", "amount")
_FINALS = ("outcomes", "expected")

Named = Iterable[tuple[str, NDArray[Any]]]


def set_aside(problem: Problem, file: IO[bytes]) -> tuple[Problem, Named]:
    """A translated problem's stated samples wait in this file, so that the training has their memory."""
    if not problem.translation:
        return problem, ()
    placed = codec.write(_stated_arrays(problem, problem.stored_order(None)), file).arrays
    light = replace(problem.simulated, batch=problem.samples, outcomes=None, expected=None)
    stated = light if problem.stated is problem.simulated else problem.stated
    again = ((STATED + name, codec.read({name: each}, file)[name]) for name, each in placed.items())
    return problem._replace(stated=stated, simulated=light), again


def write_policy(
    trained: Trained, problem: Problem | None, file: IO[bytes], stated: Named = ()
) -> codec.Manifest:
    """Samples are kept shuffled, so that a page of the history, or a random share, is a few short reads."""
    simulation = trained.simulation
    shuffled, order = simulation.shuffled, simulation.permutation
    archive = {
        **_batch_arrays(shuffled),
        "permutation": order,
        "keys": simulation.keys,
        "decisions": simulation.decisions,
        "first_position": np.array([simulation.run.first_position]),
    }
    if problem is None:
        archive |= {
            "option_name": np.zeros(len(shuffled.value), np.int32),
            **_text_arrays("name", [PURCHASE]),
        }
    elif problem.translation:
        archive |= _option_names(problem.simulated, order)
    else:
        archive |= {**_option_names(problem.stated, order), **_by_request(problem, order)}
    sections = in_section(SERVING[:-1], trained.arrays) | in_section(ARCHIVE[:-1], archive)
    return codec.write(chain(sections.items(), stated), file)


def write_serving(arrays: Arrays, file: IO[bytes]) -> codec.Manifest:
    """For a refit, whose samples are kept elsewhere."""
    return codec.write(in_section(SERVING[:-1], arrays).items(), file)


def has_samples(manifest: codec.Manifest) -> bool:
    return _samples_prefix(manifest) + STATED_PROGRESS in manifest.arrays


def sizes(manifest: codec.Manifest) -> tuple[int, int, int]:
    """How many samples, options and uses are stored."""
    prefix = _samples_prefix(manifest)
    samples, options, uses = (manifest.arrays[prefix + name].shape[0] for name in ("t", "value", "amount"))
    return samples, options, uses


def read_samples(manifest: codec.Manifest, file: IO[bytes], spec: Spec) -> Samples:
    """The samples as they were sent."""
    prefix = _samples_prefix(manifest)
    wanted = {name: placed for name, placed in manifest.arrays.items() if name.startswith(prefix)}
    arrays = section(codec.read(wanted, file), prefix[:-1])
    return _as_samples({**arrays, "progress": arrays[STATED_PROGRESS]}, spec).take(
        arrays["permutation"].argsort()
    )


async def read_some_samples(stored: StoredPolicy, count: int, spec: Spec) -> Samples:
    """A random share of the samples, each with the progress that its training gave it."""
    prefix = _samples_prefix(stored.manifest)
    arrays = _batch_arrays(await read_shuffled(stored, 0, count, prefix))
    options, uses = len(arrays["value"]), len(arrays["amount"])
    lengths = {"time": count, "option_name": options}
    for field in _FINALS:
        lengths |= {f"{field}/{name}": uses if name == "amount" else options for name in Finals._fields}
    for name, placed in section(stored.manifest.arrays, prefix[:-1]).items():
        if name in lengths or name.startswith(("name", "member", "declared")):
            arrays[name] = await stored.items(prefix + name, 0, lengths.get(name, placed.shape[0]))
    samples = _as_samples(arrays, spec)
    return replace(samples, batch=samples.batch.as_charged())


async def read_shuffled(stored: StoredPolicy, first: int, last: int, prefix: str = ARCHIVE) -> Batch:
    """The samples at these positions of the simulation."""
    option_start = await stored.items(prefix + "option_start", first, last + 1)
    use_start = await stored.items(prefix + "use_start", option_start[0], option_start[-1] + 1)
    spans = {
        _BY_REQUEST: (first, last),
        _BY_OPTION: (option_start[0], option_start[-1]),
        _BY_USE: (use_start[0], use_start[-1]),
    }
    arrays = {
        name: await stored.items(prefix + name, *span) for names, span in spans.items() for name in names
    }
    return _as_batch(
        {"option_start": option_start - option_start[0], "use_start": use_start - use_start[0], **arrays}
    )


def _samples_prefix(manifest: codec.Manifest) -> str:
    return STATED if STATED + "t" in manifest.arrays else ARCHIVE


def _batch_arrays(batch: Batch) -> dict[str, Ints]:
    return {
        name: getattr(batch, name)
        for name in (*_BY_REQUEST, "option_start", *_BY_OPTION, "use_start", *_BY_USE)
    }


def _as_batch(arrays: Arrays) -> Batch:
    return Batch(
        *(arrays[name] for name in (*_BY_REQUEST, "option_start", *_BY_OPTION, "use_start", *_BY_USE))
    )


def _option_names(samples: Samples, order: Ints) -> Arrays:
    options = take_rows(samples.batch.option_start, order)[1]
    return {"option_name": samples.option_name[options], **_text_arrays("name", samples.option_names)}


def _by_request(problem: Problem, order: Ints) -> Arrays:
    time = problem.stated.time
    return {
        STATED_PROGRESS: problem.stated_progress[order],
        **({} if np.isnan(time).all() else {"time": time[order]}),
    }


def _stated_arrays(problem: Problem, order: Ints) -> Named:
    """One at a time, since a shuffled copy of them all would set the training's peak of memory."""
    samples, batch = problem.stated, problem.stated.batch
    option_start, options = take_rows(batch.option_start, order)
    use_start, uses = take_rows(batch.use_start, options)
    yield "use_start", use_start
    del use_start
    options, uses = (each.astype(np.min_scalar_type(-len(each) - 1)) for each in (options, uses))
    yield from {
        "option_start": option_start,
        "permutation": order,
        "declared": np.array([len(samples.accounts.spec.resources)]),
        **_by_request(problem, order),
        **_text_arrays("name", samples.option_names),
        **_text_arrays("member", samples.accounts.members),
    }.items()
    yield "option_name", samples.option_name[options]
    for names, places in ((_BY_REQUEST, order), (_BY_OPTION, options), (_BY_USE, uses)):
        yield from ((name, getattr(batch, name)[places]) for name in names)
    for field in _FINALS:
        if finals := getattr(samples, field):
            for name, array in finals._asdict().items():
                yield f"{field}/{name}", array[uses if name == "amount" else options]


def _as_samples(arrays: Arrays, spec: Spec) -> Samples:
    """The spec may have gained resources since, so members are numbered anew."""
    batch, accounts = _as_batch(arrays), Accounts(spec)
    if spec.named:
        declared = int(arrays["declared"][0]) if "declared" in arrays else len(spec.names)
        members = _texts("member", arrays) if "members" in arrays else []
        numbers = [accounts[name] if name in spec.usable else -1 for name in spec.names[:declared]]
        numbers += map(accounts.__getitem__, members)
        batch = replace(batch, resource=np.array(numbers, np.int32)[batch.resource])
    finals = [Finals(**each) if (each := section(arrays, field)) else None for field in _FINALS]
    time = arrays.get("time", np.full(len(batch), np.nan))
    return Samples(batch, accounts, arrays["option_name"], _texts("name", arrays), time, finals[0], finals[1])


def _text_arrays(noun: str, texts: list[str]) -> Arrays:
    encoded = [text.encode() for text in texts]
    starts = starts_of(np.array([len(text) for text in encoded], np.int64))
    return {f"{noun}_start": starts, f"{noun}s": np.frombuffer(b"".join(encoded), np.uint8)}


def _texts(noun: str, arrays: Arrays) -> list[str]:
    text = arrays[f"{noun}s"].tobytes()
    return [text[start:end].decode() for start, end in pairwise(arrays[f"{noun}_start"].tolist())]
