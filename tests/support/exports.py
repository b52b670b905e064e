"""Look at what `convert` gave."""

NEW_YORK = {"resources": {"seats": 9}, "timezone": "America/New_York"}
ONE_SEAT = {"use": {"seats": 1}}


def of_options(found, field):
    return [option.get(field) for request in found for option in request["options"]]


def held_seconds(found):
    return [outcome and outcome.get("seconds") for outcome in of_options(found, "outcome")]


def times(found):
    return [request["time"] for request in found]


def told(found):
    return " ".join(found.warnings)


def column(title, *cells):
    """A CSV file's text."""
    return f'"{title}",n\n' + "".join(f'"{cell}",1\n' for cell in cells)
