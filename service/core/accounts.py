"""Numbers for the resources that some requests use: the declared ones by index, and then any members."""

import math

import numpy as np

from service.core import calendar
from service.core.arrays import Ints
from service.core.spec import Spec


class Accounts(dict[str, int]):
    """Looking a name up gives it its number. One that the spec does not allow raises KeyError."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.members: list[str] = []
        self.families: list[int] = []  # by member

    def __missing__(self, name: str) -> int:
        number = self.spec.usable.get(name)
        if number is None:
            if (family := self.spec.family_of(name)) is None:
                raise KeyError(name)
            number = len(self.spec.resources) + len(self.members)
            self.members.append(name)
            self.families.append(family)
        self[name] = number
        return number

    @property
    def count(self) -> int:
        return len(self.spec.resources) + len(self.members)

    @property
    def resource(self) -> Ints:
        """By account, the declared resource whose limits it has."""
        return np.concatenate([np.arange(len(self.spec.resources)), np.array(self.families, np.int64)])

    def name_of(self, number: int) -> str:
        declared = self.spec.names
        return declared[number] if number < len(declared) else self.members[number - len(declared)]


def lapses_at(spec: Spec, member: str) -> float:
    """With seasons, a date that never resets is forgotten a season after it, so that memory stays bounded."""
    if not (spec.season_days and (dated := calendar.split_date(member))):
        return math.inf
    resource = spec.index.get(member, spec.family_of(member) or 0)
    after_days = spec.season_days + 2  # the date itself, and a day for any time zone
    return (
        max((dated[1] + after_days) * calendar.DAY_SECONDS, 0)
        if spec.calendars[resource][:2] == ("never", None)
        else math.inf
    )
