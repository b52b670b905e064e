"""Where a child process finds its samples: in an upload, or in the stored policy."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO, Protocol

from service.allocators.archive import has_samples, read_samples
from service.allocators.catalogue import Allocator, Catalogue
from service.black_boxes.protocol import Progress
from service.core.errors import Conflict
from service.core.request import Request
from service.core.samples import Samples, gather_samples
from service.core.spec import Spec
from service.jobs.scratch import Scratch
from storage.codec import Manifest


class Chunks(Protocol):
    warnings: list[str]

    def __iter__(self) -> Iterator[list[Request]]: ...


class Reader(Protocol):
    def __call__(self, file: BinaryIO, *, spec: Spec, progress: Progress) -> Chunks: ...


@dataclass(frozen=True)
class Upload:
    body: Scratch
    reader: Reader

    def chunks(self, spec: Spec, progress: Progress) -> Chunks:
        return self.reader(self.body.file, spec=spec, progress=progress)

    def load(self, spec: Spec, progress: Progress) -> tuple[Samples, list[str]]:
        chunks = self.chunks(spec, progress)
        return gather_samples(chunks, spec), chunks.warnings


@dataclass(frozen=True)
class Stored:
    copy: Scratch
    manifest: Manifest

    def load(self, spec: Spec, progress: Progress) -> tuple[Samples, list[str]]:
        return read_samples(self.manifest, self.copy.file, spec), []


async def download_samples(catalogue: Catalogue, name: str, into: Scratch) -> Stored:
    async def download(allocator: Allocator) -> Stored:
        stored = await catalogue.stored_training(allocator)
        if not has_samples(stored.manifest):
            raise Conflict("a survey keeps no values, so there are no stored samples", "no_stored_samples")
        into.file.seek(0)
        await stored.download(into.file)
        return Stored(into, stored.manifest)

    return await catalogue.retrying(name, download)
