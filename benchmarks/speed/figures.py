"""One row of the table: a figure from each round, its target and its floor."""

import operator
import tomllib
from dataclasses import dataclass
from pathlib import Path
from statistics import median

_HOLDS = {"at least": operator.ge, "at most": operator.le, "under": operator.lt}
FLOORS: dict[str, float] = tomllib.loads(Path(__file__).with_name("floors.toml").read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Figure:
    what: str
    rounds: list[float]
    bound: str = ""
    target: float = 0.0
    note: str = ""

    @property
    def floor(self) -> float:
        """A figure that is worse than this has regressed."""
        return FLOORS.get(self.what, self.target)

    def meets(self, limit: float) -> bool:
        return not self.bound or bool(_HOLDS[self.bound](median(self.rounds), limit))

    def __str__(self) -> str:
        target = floor = ""
        if self.bound:
            target = f"{self.bound} {self.target:g}{'' if self.meets(self.target) else ', missed'}"
            floor = f"{self.floor:g}{'' if self.meets(self.floor) else ', REGRESSED'}"
        spread = f"{min(self.rounds):.3g} to {max(self.rounds):.3g}"
        return f"| {self.what} | {median(self.rounds):.3g} | {spread} | {target} | {floor} | {self.note} |"


def verdict(figures: list[Figure]) -> int:
    """Prints what is missed and what has regressed, and gives the exit status."""
    missed = [each for each in figures if not each.meets(each.target)]
    regressed = [each for each in figures if not each.meets(each.floor)]
    for title, some in (("Targets that are still missed", missed), ("Regressions", regressed)):
        print(f"\n{title}:{'' if some else ' none'}", *some, sep="\n")
    return 1 if regressed else 0


HEADER = "| Figure | Median | Range | Target | Floor | Behind it |\n|---|---|---|---|---|---|"


def ratios(above: list[float], below: list[float]) -> list[float]:
    return [one / other for one, other in zip(above, below, strict=True)]
