"""Who may read the monitor: its token, its certificate, and the host names that it answers to."""

import base64
import hashlib
import hmac
import ipaddress
import logging
import ssl
from collections.abc import Collection

from sketchd.config.tables import Monitor
from sketchd.errors import ConfigError

log = logging.getLogger(__name__)


def has_token(authorization: str, token: str) -> bool:
    """As a bearer token, or as the password of any user, which is what a browser can ask for."""
    scheme, _, given = authorization.encode("latin-1", "replace").strip().partition(b" ")
    if scheme.lower() == b"basic":
        try:
            given = base64.b64decode(given).partition(b":")[2]
        except ValueError:
            return False
    elif scheme.lower() != b"bearer":
        return False
    # Digests have one length, so the time taken does not even tell the token's.
    ours, theirs = (hashlib.sha256(text).digest() for text in (token.encode(), given.strip()))
    return hmac.compare_digest(ours, theirs)


def is_local_name(host_header: str, names: Collection[str]) -> bool:
    """A web site can point its own name at loopback, and so read it through a browser."""
    host = host_header.lower()
    host = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    try:
        return host in names or bool(ipaddress.ip_address(host))
    except ValueError:
        return False


class Certificate:
    """The server's side of TLS. It follows the files, so that a renewal needs no restart."""

    def __init__(self, settings: Monitor) -> None:
        self._settings = settings
        self._seen, self._context = self._modified(), self._load()

    def context(self) -> ssl.SSLContext:
        if (modified := self._modified()) != self._seen:
            self._seen = modified
            try:
                self._context = self._load()
            except ConfigError as error:
                log.warning("%s; keeping the earlier certificate", error)
        return self._context

    def _modified(self) -> list[int]:
        paths = self._settings.ssl_certfile, self._settings.ssl_keyfile
        try:
            return [path.stat().st_mtime_ns for path in paths if path]
        except OSError:
            return []

    def _load(self) -> ssl.SSLContext:
        settings, context = self._settings, ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.options |= ssl.OP_NO_RENEGOTIATION
        password = settings.ssl_password.get_secret_value() if settings.ssl_password else ""
        try:
            context.load_cert_chain(settings.ssl_certfile or "", settings.ssl_keyfile, password)
        except OSError as error:
            raise ConfigError(
                f"monitor.ssl_certfile: cannot load it with ssl_keyfile and ssl_password: {error}"
            ) from None
        return context
