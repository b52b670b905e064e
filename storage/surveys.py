"""An allocator's open survey. A step reads and writes a fixed number of fields, however long it is."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage import steps
from storage.connection import Argument, Connection
from storage.errors import Refused
from storage.keys import keys_of

_PAGE = 1024


class Tally(NamedTuple):
    used: NDArray[np.float64]  # summed over the answers so far
    closed: bool


class State(NamedTuple):
    samples: int
    step: int
    published: bool
    spec: bytes  # as it was when the survey began
    tally: Tally
    has_t: bool


@dataclass(frozen=True)
class Survey:
    redis: Connection
    name: str
    uid: bytes
    id: str

    async def begin(self, spec: bytes, resources: int, asked: NDArray[Any], t: NDArray[Any] | None) -> None:
        """`asked` is whom to ask at each step, and `t` the samples' own, in their given order."""
        fields: list[Argument] = ["samples", len(asked), "spec", spec, "has_t", int(t is not None)]
        fields += ["used", bytes(8 * resources), "closed", 0, *_paged("asked", asked)]
        if t is not None:
            fields += _paged("t", t)
        await steps.begin_survey(self.redis, self.name, uid=self.uid, id=self.id, fields=fields)

    async def state(self) -> State:
        samples, step, published, spec, used, closed, has_t = await self._fields(
            "samples", "step", "published", "spec", "used", "closed", "has_t"
        )
        tally = Tally(np.frombuffer(used or b"", "<f8"), closed == b"1")
        return State(int(samples), int(step), bool(published), spec, tally, has_t == b"1")

    async def answer(self, step: int, answer: bytes, after: Tally) -> None:
        used = after.used.astype("<f8").tobytes()
        await steps.answer_survey(
            self.redis,
            self.name,
            uid=self.uid,
            id=self.id,
            step=step,
            answer=answer,
            used=used,
            closed=after.closed,
        )

    async def asked_at(self, step: int) -> int | None:
        """None once the survey is published, which drops all but its length."""
        (page,) = await self._fields(f"asked:{step // _PAGE}")
        return int(np.frombuffer(page, "<i8")[step % _PAGE]) if page else None

    async def answers(self, wanted: range) -> list[bytes | None]:
        answers = []
        for first in range(0, len(wanted), _PAGE):
            answers += await self._fields(*(f"answer:{step}" for step in wanted[first : first + _PAGE]))
        return answers

    async def t(self, samples: int) -> NDArray[np.int64]:
        pages = [(await self._fields(f"t:{page}"))[0] or b"" for page in range(-(-samples // _PAGE))]
        return np.frombuffer(b"".join(pages), "<i8")

    async def _fields(self, *fields: str) -> list[Any]:
        id, *values = await self.redis.command("HMGET", keys_of(self.name).survey, "id", *fields)
        if id != self.id.encode():
            raise Refused("unknown_survey")
        return list(values)


def _paged(name: str, numbers: NDArray[Any]) -> list[Argument]:
    fields: list[Argument] = []
    for page, first in enumerate(range(0, len(numbers), _PAGE)):
        fields += [f"{name}:{page}", numbers[first : first + _PAGE].astype("<i8").tobytes()]
    return fields
