"""How a proxy's check becomes a request: a spec's `admission`, filled in from the check's headers."""

import re
from collections.abc import Mapping
from decimal import Decimal

from service.core.amounts import MAX_AMOUNT, Amount, canonical, rounded
from service.core.errors import AllotmentError, Invalid, quoted
from service.core.request import Option, unknown_resource
from service.core.spec import Admission, Spec

# By name in lower case. One that came more than once is None.
Headers = Mapping[bytes, bytes | None]

MOST_ADMITTED_USES = 32
OPTION_ID = "admit"
KEY_HEADER = "Allotment-Key"
HEADER = r"\{([A-Za-z0-9_.-]{1,100})\}"
_HEADER = re.compile(HEADER)
_NUMBER = re.compile(r"(?=.{1,40}\Z)([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")


class UnfitHeader(AllotmentError):
    """Its detail may reach the end user, so it tells nothing of the budgets."""

    default_code = "unfit_header"


class Template:
    """An admission, taken apart once for all its checks."""

    def __init__(self, admission: Admission, spec: Spec, name_characters: int) -> None:
        self._spec, self._name_characters, self._value = spec, name_characters, admission.value
        self._uses = [
            (_HEADER.split(name), amount if isinstance(amount, str) else canonical(amount))
            for name, amount in admission.use.items()
        ]

    def option(self, headers: Headers) -> Option:
        use: dict[str, Amount] = {}
        for parts, stated in self._uses:
            name = parts[0] if len(parts) == 1 else self._member(parts, headers)
            amount = _number(stated[1:-1], headers) if isinstance(stated, str) else stated
            use[name] = amount if name not in use else _sum(use[name], amount)
        value = _number(self._value[1:-1], headers) if isinstance(self._value, str) else self._value
        return Option(OPTION_ID, float(value), use)

    def _member(self, parts: list[str], headers: Headers) -> str:
        """Every second part is a header's name."""
        filled = parts.copy()
        filled[1::2] = texts = [_text(header, headers) for header in parts[1::2]]
        name = "".join(filled)
        if len(name) > self._name_characters:
            raise UnfitHeader(f"{', '.join(parts[1::2])}: is too long")
        family = meant = self._spec.family_of(name)
        if ":" in "".join(texts):  # as in an IPv6 address. It must not lead into a family with other limits.
            filled[1::2] = [text.replace(":", "_") for text in texts]
            meant = self._spec.family_of("".join(filled))
        if family is None or family != meant:
            raise UnfitHeader(f"{', '.join(parts[1::2])}: may not have this value")
        return name


def _text(header: str, headers: Headers) -> str:
    sent = headers.get(header.lower().encode(), b"")
    if sent is None:
        raise UnfitHeader(f"{header}: was sent more than once; send it once")
    try:
        text = sent.strip(b" \t").decode()
    except UnicodeDecodeError:
        raise UnfitHeader(f"{header}: is not UTF-8") from None
    if not text:
        raise UnfitHeader(f"{header}: this header is required")
    return text


def _number(header: str, headers: Headers) -> Amount:
    text = _text(header, headers)
    if not _NUMBER.fullmatch(text) or (number := Decimal(text)) > MAX_AMOUNT:
        raise UnfitHeader(f"{header}: must be a number from 0 to 1e15")
    return canonical(number)


def _sum(one: Amount, other: Amount) -> Amount:
    if (total := rounded(one) + rounded(other)) > MAX_AMOUNT:
        raise UnfitHeader("the amounts for one member add up to more than 1e15")
    return canonical(total)


def check_admission(admission: Admission, spec: Spec) -> None:
    """Refuses one that no headers could fill in."""
    for text in (*admission.use, *admission.use.values(), admission.value):
        if f"{{{KEY_HEADER.lower()}}}" in str(text).lower():
            raise Invalid(f"admission: {KEY_HEADER} is a secret, and may not be stored", "inconsistent_spec")
    for name in admission.use:
        literals, place = _HEADER.split(name)[::2], f"admission.use[{quoted(name)}]"
        if any("{" in each or "}" in each for each in literals):
            advice = "braces must enclose a header's name, as in 'user:{X-User}'"
            raise Invalid(f"{place}: {advice}", "inconsistent_spec")
        if len(literals) == 1 and not spec.allows(name):
            raise unknown_resource(name, spec).at("admission.use")
        if len(literals) > 1 and not any(_may_start_with(name, prefix) for prefix in spec.families):
            advice = "a header can only name a member of a family, such as of 'user:*' in 'user:{X-User}'"
            raise Invalid(f"{place}: {advice}; add the family to the resources", "inconsistent_spec")


def _may_start_with(name: str, prefix: str) -> bool:
    """A header may stand for any part between two colons."""
    parts, wanted = name.split(":")[:-1], prefix.split(":")[:-1]
    return len(parts) >= len(wanted) and all(
        part == each or "{" in part for part, each in zip(parts, wanted, strict=False)
    )
