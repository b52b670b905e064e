"""The one place where a worker's parts are wired together."""

from typing import Annotated

from fastapi import Depends, Request

from api.formats.decoding import RequestDecoder
from api.http import metrics
from api.http.keyring import Key, Keyring
from api.process.settings import Settings
from service.allocators.catalogue import Catalogue
from service.allocators.janitor import Janitor
from service.deciding.admitting import Admitter
from service.deciding.decider import Decider
from service.deciding.keeping import Keeping
from service.deciding.settling import Settler
from service.jobs.processes import Children
from service.jobs.training import Trainer
from service.refit_jobs.refitting import Refitter
from storage.connection import Connection
from storage.errors import StorageError

_NEEDED_BY_CHILDREN = (
    "api.formats.readers.json_samples",
    "service.jobs.training",
    "service.refit_jobs.refitting",
    "service.black_boxes.resolve",
    "scipy.optimize",
)


class Services:
    def __init__(self, settings: Settings, redis_url: str) -> None:
        self.limits = settings.limits
        self.keyring = Keyring(settings)
        self.decoder = RequestDecoder(self.limits)
        self.redis = Connection(
            redis_url, settings.redis_timeout_seconds, settings.wait_replicas, self._notice_storage_error
        )
        self._janitor = Janitor(self.redis)
        self.catalogue = Catalogue(self.redis, settings.policy_cache_bytes)
        self.children = Children(_NEEDED_BY_CHILDREN)
        self.refitter = Refitter(self.catalogue, self.children, metrics.count_refit)
        keeping = Keeping(self.limits.kept_bytes, self.refitter.wake)
        self.decider = Decider(
            self.catalogue,
            settings.max_queued_requests,
            keeping,
            self.limits.members,
            metrics.count_decisions,
        )
        self.admitter = Admitter(
            self.catalogue, settings.max_queued_requests, keeping, self.limits, metrics.count_decisions
        )
        self.settler = Settler(self.catalogue, settings.max_queued_requests, keeping, self.limits.members)
        self.trainer = Trainer(self.catalogue, self.children, metrics.TRAINING_SECONDS.observe)

    async def close(self) -> None:
        await self.trainer.close()
        await self.refitter.close()
        await self._janitor.close()
        await self.redis.close()

    def _notice_storage_error(self, error: StorageError) -> None:
        metrics.count_storage_error(error)
        self._janitor.notice(error)


async def _services_of(request: Request) -> Services:
    services: Services = request.app.state.services
    return services


async def _key_of(request: Request) -> Key:
    key: Key = request.scope["key"]
    return key


Wired = Annotated[Services, Depends(_services_of)]
Caller = Annotated[Key, Depends(_key_of)]
