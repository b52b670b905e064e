"""A backtest as one HTML page that needs no network."""

import json
from base64 import b64encode
from collections.abc import Sequence
from hashlib import sha256
from importlib.resources import files
from string import Template

from allotment.cli.exits import in_commands
from allotment.report.curves import curves
from allotment.report.wording import COLUMN_MEANINGS, SERVING_TITLES, WHAT_IF_TITLE, meaning, what_if_lines
from service.backtest import Backtest


def report_html(found: Backtest, commands: Sequence[str] = ()) -> str:
    from api.page import STYLE_OF_PLOTLY, asset  # FastAPI is slow to load, and a report is often not wanted

    summary = found.summary()
    for entry in summary["what_if"]:
        entry["lines"] = what_if_lines(entry)
    summary.update(
        commands=commands,
        serving_title=SERVING_TITLES.get(summary["call"]),
        what_if_title=WHAT_IF_TITLE,
        columns=COLUMN_MEANINGS,
        warnings=list(map(in_commands, found.warnings)),
    )
    for name, result in summary["results"].items():
        result["meaning"] = meaning(name, found.spec.problem)
        result["warnings"] = list(map(in_commands, result["warnings"]))
        # Lists, because JavaScript reorders an object's keys when they look like numbers.
        result["resources"] = [list(fields.values()) for fields in result["resources"].values()]
    data = json.dumps(summary | curves(found), separators=(",", ":"), allow_nan=False)
    scripts = [asset("plotly.min.js").decode(), asset("common.js").decode(), _own("report.js")]
    scripts = [script.replace("\r\n", "\n") for script in scripts]
    style = asset("style.css").decode().replace("\r\n", "\n")
    policy = f"script-src {' '.join(map(_digest, scripts))}; style-src {_digest(style)} {STYLE_OF_PLOTLY}"
    return Template(_own("report.html")).substitute(
        policy=f"default-src 'none'; img-src data:; {policy}",
        icon=b64encode(asset("icon.svg")).decode(),
        style=style,
        # Without a "<", no name can close the script element that holds it.
        data=data.replace("<", "\\u003c"),
        scripts="\n".join(f"<script>{script}</script>" for script in scripts),
    )


def _own(name: str) -> str:
    return (files(__name__) / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"
