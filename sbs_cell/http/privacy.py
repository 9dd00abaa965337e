"""Decides which URLs a cell may tell the rest of its fleet. A URL can be a secret, so doubt means no."""

import re
from urllib.parse import unquote

from sbs_cell.http.messages import Request
from sbs_cell.http.targets import is_target

MAX_TARGET_LENGTH = 2048
MAX_CODING_LENGTH = 128
# Players label each playback with CMCD-Session or X-Playback-Session-Id, which grant nothing.
_CREDENTIAL = re.compile(
    "auth|cookie|token|secret|(?<!cmcd-)(?<!playback-)session|signature|api-?key|password", re.IGNORECASE
)
# These parameters choose a version or a form of an object, and their values are too short to be signatures.
_PLAIN_PARAMETER = re.compile(
    r"(?:v|ver|version|rev|w|h|width|height|size|dpr|q|quality|format|fm|lang|page)=[\w.-]{1,12}", re.ASCII
)
_SIGNED_PATH = re.compile(
    r"""
    [=;]                                        # A parameter inside the path.
    | eyJ[\w-]{8}                               # A JSON Web Token.
    | /[0-9a-fA-F]{32,}/                        # A folder named by a digest, in hexadecimal
    | /(?=[^/]*[a-z])(?=[^/]*[A-Z])(?=[^/]*\d)[\w+,~-]{20,}/   # or in base 64.
    """,
    re.VERBOSE | re.ASCII,
)
_CODING = re.compile(r"[\w ,;=.*-]*", re.ASCII)


def is_anonymous(request: Request) -> bool:
    """Whether a request has no credentials, and no parameter that was set aside."""
    return not request.spelt and not has_credentials(request)


def has_credentials(request: Request) -> bool:
    """Whether a request has a cookie, authorization, or another field that is named like a secret."""
    return bool(_CREDENTIAL.search(" ".join(request.headers)))


def looks_public(target: str) -> bool:
    """Whether a text is a path with no sign of a signature or a token, in itself or in its query."""
    if len(target) > MAX_TARGET_LENGTH or not is_target(target) or target.startswith("//"):
        return False
    path, _, query = target.partition("?")
    if query and not all(map(_PLAIN_PARAMETER.fullmatch, query.split("&"))):
        return False
    return not _SIGNED_PATH.search(unquote(path))


def is_coding(text: str) -> bool:
    """Whether a text is safe to send as the value of Accept-Encoding."""
    return len(text) <= MAX_CODING_LENGTH and bool(_CODING.fullmatch(text))
