"""The service's settings. Each is an ALLOTMENT_* variable, and most are flags of `allotment serve` too."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator

from service.core.errors import Invalid
from service.core.limits import Limits

PREFIX = "ALLOTMENT_"
# Not offered as flags, since any user of the machine can read a command line.
SECRET = ("admin_keys", "decide_keys")
# Only characters that are safe in a page and in a header.
PATH_PREFIX = r"^(/[A-Za-z0-9._~-]+)*/?$"
# Beside a Service or a link named `allotment`, Kubernetes and Docker set ALLOTMENT_PORT to its address.
_SERVICE_LINKS = ("tcp://", "udp://", "sctp://")

Words = Annotated[
    tuple[str, ...], BeforeValidator(lambda text: tuple(filter(None, map(str.strip, text.split(",")))))
]


def _limit(default: int, description: str) -> int:
    return Field(default=default, ge=1, description=description)


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True)

    host: str = Field(default="127.0.0.1", description="The address to listen on.")
    port: int = Field(default=8000, ge=0, le=65535, description="The port to listen on; 0 picks a free one.")
    root_path: str = Field(
        default="",
        pattern=PATH_PREFIX,
        description="The path prefix that a proxy strips, such as /allotment.",
    )
    keep_alive_seconds: int = Field(
        default=75, ge=1, description="How long an idle connection stays open. Outlast your load balancer."
    )
    workers: int = Field(default=1, ge=1, le=256, description="How many worker processes to run.")
    redis_url: str | None = Field(
        default=None, repr=False, description="The Redis or Valkey to use, in place of the embedded server."
    )
    data_dir: Path = Field(
        default=Path("allotment-data"), description="Where the embedded server keeps its data."
    )
    admin_keys: Words = Field(default=(), repr=False, description="Bearer keys that may do anything.")
    decide_keys: Words = Field(default=(), repr=False, description="Bearer keys that may only decide.")
    keys_file: Path | None = Field(
        default=None, description="Named keys, as `allotment keys` writes them. Read again when it changes."
    )
    allow_no_keys: bool = Field(default=False, description="Listen beyond loopback even without keys.")
    allowed_hosts: Words = Field(
        default=(),
        description="Host names, besides localhost, by which a service without keys may be called.",
    )
    redis_timeout_seconds: float = Field(
        default=4.0, ge=0.1, le=600, description="How long one step may wait for Redis, retries included."
    )
    wait_replicas: int = Field(
        default=0, ge=0, description="Acknowledge a write only once this many Redis replicas have it."
    )
    drain_seconds: int = Field(default=30, ge=0, description="How long SIGTERM waits for calls in flight.")
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        default="info", description="debug logs every call."
    )
    policy_cache_bytes: int = _limit(512 * 2**20, "The most that one worker keeps of policies.")
    max_queued_requests: int = _limit(100_000, "Requests that may wait in one worker before it answers 503.")
    max_resources: int = _limit(Limits.resources, "Resources in an allocator.")
    max_options: int = _limit(Limits.options, "Options in a request.")
    max_uses: int = _limit(Limits.uses, "Uses in a request, over all its options.")
    max_batch_requests: int = _limit(Limits.batch_requests, "Requests in a batch.")
    max_body_bytes: int = _limit(Limits.body_bytes, "Bytes in a line, or in any body but samples.")
    max_samples: int = _limit(Limits.samples, "Samples in a training.")
    max_training_bytes: int = _limit(Limits.training_bytes, "Bytes of samples, after decompression.")
    max_name_characters: int = _limit(Limits.name_characters, "Characters in a resource name or an id.")
    max_kept_bytes: int = _limit(Limits.kept_bytes, "Redis memory for the requests that one allocator keeps.")
    max_members: int = _limit(Limits.members, "Members of one family that are in use at once.")
    max_hold_seconds: int = _limit(Limits.hold_seconds, "The longest hold.")

    @field_validator("redis_url")
    @classmethod
    def _is_readable(cls, url: str | None) -> str | None:
        from storage.clients import RedisAddress  # not for `serve --help`, which lists these fields

        if url:
            RedisAddress(url)
        return url

    @property
    def limits(self) -> Limits:
        return Limits(**{field.name: getattr(self, f"max_{field.name}") for field in fields(Limits)})

    @property
    def has_keys(self) -> bool:
        return bool(self.admin_keys or self.decide_keys or self.keys_file)


def variable_of(setting: str) -> str:
    return PREFIX + setting.upper()


def settings_from(environment: Mapping[str, str]) -> Settings:
    """An empty variable counts as unset."""
    stated = {
        name: environment[variable_of(name)]
        for name in Settings.model_fields
        if environment.get(variable_of(name))
    }
    if stated.get("port", "").startswith(_SERVICE_LINKS):
        del stated["port"]
    try:
        return Settings.model_validate(stated)
    except ValidationError as error:
        from api.formats.parsing import described  # as above

        first = error.errors(include_url=False, include_input=False)[0]
        name = str(first["loc"][0])
        first["loc"] = (f"--{name.replace('_', '-')} or {variable_of(name)}",)
        raise Invalid(described(first).detail) from None
