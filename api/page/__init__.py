"""The status page. It holds no data and needs no key: its script reads the API, with the viewer's key."""

import gzip
from functools import cache
from hashlib import blake2b
from importlib.resources import files

from fastapi import APIRouter, Request, Response

from service.core.errors import NotFound, quoted

_SCRIPT = "text/javascript; charset=utf-8"
MEDIA_TYPES = {
    "style.css": "text/css; charset=utf-8",
    "icon.svg": "image/svg+xml",
    "common.js": _SCRIPT,
    "learning.js": _SCRIPT,
    "usage.js": _SCRIPT,
    "status.js": _SCRIPT,
    "plotly.min.js": _SCRIPT,
}
# The hash is that of no text: plotly adds an empty style element, and fills it rule by rule.
# Its styles for maps stay blocked, which browsers log; no page here draws a map.
STYLE_OF_PLOTLY = "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"
CONTENT_SECURITY_POLICY = (
    f"default-src 'none'; script-src 'self'; style-src 'self' {STYLE_OF_PLOTLY}; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)

router = APIRouter(include_in_schema=False)


def asset(name: str) -> bytes:
    folder = files("plotly") / "package_data" if name == "plotly.min.js" else files(__name__) / "assets"
    return (folder / name).read_bytes()


# Not async, so that reading and compressing a file stay off the event loop.
@router.get("/")
def status_page(request: Request) -> Response:
    return _reply(request, "status.html", "text/html; charset=utf-8")


@router.get("/page/{name}")
def page_asset(request: Request, name: str) -> Response:
    if name not in MEDIA_TYPES:
        raise NotFound(f"the status page has no file {quoted(name)}")
    return _reply(request, name, MEDIA_TYPES[name])


def _reply(request: Request, name: str, media_type: str) -> Response:
    """Browsers keep each file, and ask only whether it has changed, so an upgrade shows at once."""
    compressed, tag = _compressed(name)
    headers = {
        "Cache-Control": "public, max-age=0, must-revalidate",
        "ETag": tag,
        "Vary": "Accept-Encoding",
        "Content-Security-Policy": CONTENT_SECURITY_POLICY,
        "X-Content-Type-Options": "nosniff",
        "Referrer-Policy": "no-referrer",
    }
    if tag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    if "gzip" in request.headers.get("accept-encoding", ""):
        return Response(compressed, media_type=media_type, headers=headers | {"Content-Encoding": "gzip"})
    return Response(asset(name), media_type=media_type, headers=headers)


@cache
def _compressed(name: str) -> tuple[bytes, str]:
    content = asset(name)
    return gzip.compress(content, 6, mtime=0), f'W/"{blake2b(content, digest_size=12).hexdigest()}"'
