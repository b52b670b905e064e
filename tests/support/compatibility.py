"""Compares two OpenAPI documents. Additions pass; any other change to what programs rely on is reported."""

PROSE = {"description", "summary", "title", "tags", "info", "examples"}
RESTRICTIONS = {"minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "pattern", "enum"}
RESTRICTIONS |= {"minLength", "maxLength", "minItems", "maxItems", "required"}


def breaking_changes(old, new, place=""):
    if isinstance(old, dict) and isinstance(new, dict):
        return _of_objects(old, new, place)
    if isinstance(old, list) and isinstance(new, list):
        if _is_input(place) and place.endswith("/required"):
            return [f"{place} gained {item}" for item in new if item not in old]
        found = [
            f"{place} lost {item}" for item in old if all(breaking_changes(item, other) for other in new)
        ]
        if place.endswith("/parameters"):
            known = {parameter["name"] for parameter in old}
            found += [f"{place} needs {p['name']}" for p in new if p["required"] and p["name"] not in known]
        return found
    return [] if old == new else [f"{place} was {old}, and is {new}"]


def _of_objects(old, new, place):
    found, holds_fields = [], place.endswith("/properties")
    for key, value in old.items():
        if holds_fields or key not in PROSE:
            found += breaking_changes(value, new.get(key), f"{place}/{key}")
    if _is_input(place) and not holds_fields:
        found += [f"{place} gained {key}" for key in (new.keys() - old.keys()) & RESTRICTIONS]
    return found


def _is_input(place):
    return "Body" in place
