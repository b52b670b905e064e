"""Loaded by the schemathesis command."""

import re

import schemathesis
from schemathesis import GenerationMode


@schemathesis.check
def only_what_the_schema_forbids_is_malformed(ctx, response, case):
    """In place of `positive_data_acceptance`.

    A schema cannot know an allocator's resources, clock or pages, what a file holds, or every spelling
    of an encoding, a time or a zone. Refusals for a reason that it could have stated have the code `invalid`.
    """
    is_positive = case.meta is not None and case.meta.generation.mode == GenerationMode.POSITIVE
    if is_positive and response.status_code == 422 and case.media_type in (None, "application/json"):
        problem = response.json()
        assert problem["code"] != "invalid" or re.search(
            r"\b(encoding|time|(file_)?timezone|now|after|held|outcome|extra|start|amends|from|until):"
            "|can be null",
            problem["detail"],
        ), problem


@schemathesis.hook
def filter_case(ctx, case):
    """The released document has no null horizon, but the service has always taken one for none."""
    return not (case.method == "PUT" and isinstance(case.body, dict) and case.body.get("horizon", 1) is None)
