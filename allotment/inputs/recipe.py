"""How a row of a raw export becomes a request. Each field is a flag, and a keyword in Python."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from datetime import date
from typing import Any, Self

Expression = str | float


@dataclass(frozen=True)
class Recipe:
    id: Expression | None = None
    time: Expression | None = None
    value: Expression | None = None
    use: Mapping[str, Expression] | None = None
    member: Expression | None = None
    from_date: Expression | None = None
    until_date: Expression | None = None
    cancelled: Expression | None = None
    final: Mapping[str, Expression] | None = None
    final_value: Expression | None = None
    seconds: Expression | None = None
    option: Expression | None = None
    where: Expression | None = None
    split: str | float | date | None = None
    quantity: Expression | None = None
    order: Expression | None = None

    @classmethod
    def taken_from(cls, keywords: dict[str, Any]) -> Self:
        """Removes its own keywords."""
        return cls(**{each.name: keywords.pop(each.name, None) for each in fields(cls)})

    @property
    def has_expressions(self) -> bool:
        return any(given is not None for name, given in vars(self).items() if name != "split")


KEYWORDS = frozenset(each.name for each in fields(Recipe))


def flag_of(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")
