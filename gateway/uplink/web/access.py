"""Who may read: whoever has the token, or with none set, this machine under its own name."""

import base64
import hashlib
import hmac
from ipaddress import ip_address
from urllib.parse import urlsplit

from gateway.uplink.web.exchange import Request, Response, refusal


def denial(request: Request, token: bytes | None) -> Response | None:
    if token is None:
        # Any web site can point a name of its own at 127.0.0.1, and have a browser here read it.
        if not _names_loopback(request.headers.get(b"host", b"localhost")):
            return refusal(403, "ask for localhost or 127.0.0.1; other names need token_file")
    elif not hmac.compare_digest(_digest(_offered(request)), _digest(token)):
        message = "give the token as a bearer token, or as the password of any user"
        return refusal(401, message, ("WWW-Authenticate", 'Basic realm="dergate"'))
    return None


def _names_loopback(host: bytes) -> bool:
    try:
        name = urlsplit(f"//{host.decode()}").hostname or ""
        return name == "localhost" or ip_address(name).is_loopback
    except ValueError:
        return False


def _offered(request: Request) -> bytes:
    scheme, _, value = request.headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"basic":
        try:
            return base64.b64decode(value).partition(b":")[2]
        except ValueError:
            return b""
    return value.strip() if scheme.lower() == b"bearer" else b""


def _digest(token: bytes) -> bytes:
    """Digests are of one length, so the comparison's time does not tell the token's."""
    return hashlib.sha256(token).digest()
