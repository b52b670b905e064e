"""Runs in the proxy, in the place of its database of keys. A key reads `sk-USER[/FIELD=NUMBER]`."""

from litellm.proxy._types import UserAPIKeyAuth


async def authenticate(request, api_key):
    user, *limits = api_key.removeprefix("sk-").split("/")
    fields = dict(limit.split("=") for limit in limits)
    return UserAPIKeyAuth(api_key=api_key, user_id=user or None, **fields)
