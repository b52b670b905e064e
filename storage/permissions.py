"""Which Redis commands the service needs, and which of them its user is denied."""

from typing import Any

from redis.exceptions import NoPermissionError

from storage.scripts import Script, commands_of_scripts

# Beside these and the scripts' own, the checks of `durability` use PING, INFO and CONFIG GET where they may.
SENT_DIRECTLY = ("EVAL", "EVALSHA", "EXISTS", "HGET", "HMGET", "HSCAN", "SCAN", "ZRANGE")

_CHECK = Script("check_permissions")


def needed_commands() -> list[str]:
    return sorted({*SENT_DIRECTLY, *commands_of_scripts()})


async def denied(client: Any, key: str, waits_for_replicas: bool, **target: Any) -> list[str]:
    commands = [*needed_commands(), *(["WAIT"] if waits_for_replicas else [])]
    try:
        found = await client.execute_command("EVAL", _CHECK.source, 1, key, *commands, **target)
    except NoPermissionError as refusal:
        return commands if " key" in str(refusal) else ["EVAL"]
    return [command.decode() for command in found]
