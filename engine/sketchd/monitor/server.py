"""A read-only HTTP server, on threads of its own."""

import errno
import io
import ipaddress
import logging
import math
import os
import socket
import ssl
import sys
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from threading import Event, Lock, Thread
from typing import Any
from urllib.parse import parse_qsl

from sketchd.config.tables import Monitor
from sketchd.errors import ConfigError, SketchdError
from sketchd.monitor.access import Certificate, has_token, is_local_name
from sketchd.monitor.limits import CpuBudget, OpenConnections
from sketchd.monitor.site import Reply, Site, refusal

log = logging.getLogger(__name__)

#: These alone need no token, and wait for no other reply.
_HEALTH_CHECKS = ("/healthz", "/readyz")
_MAX_REQUEST_BYTES = 2**15
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
}


class Server(ThreadingTCPServer):
    """Not `HTTPServer`, which looks its own name up in DNS before it will listen.

    The accepting thread never waits on a client. Each connection has a thread, for one request.
    """

    daemon_threads = True
    request_queue_size = 512
    # On Windows this would let two servers share a port.
    allow_reuse_address = os.name == "posix"

    def __init__(self, settings: Monitor, site: Site) -> None:
        self.site, self.connections = site, OpenConnections()
        self.token = settings.token.get_secret_value() if settings.token else None
        # Apart, so that costly replies do not hold up the health checks.
        self.request_budget, self.reply_budget = CpuBudget(0.1, 0.25), CpuBudget(0.1, 0.5)
        self._rendering, self._closed = Lock(), Event()
        self._certificate = Certificate(settings) if settings.ssl_certfile else None
        self.address_family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        try:
            super().__init__((settings.host, settings.port), _Handler)
        except OSError as error:
            raise _explain(error, settings) from None
        host, port = self.socket.getsockname()[:2]
        address = ipaddress.ip_address(host)
        trusts_loopback = address.is_loopback and not self.token
        self.only_for = {"localhost", settings.host.lower()} if trusts_loopback else None
        host = "localhost" if address.is_unspecified else f"[{host}]" if ":" in host else host
        self.url = f"{'https' if self._certificate else 'http'}://{host}:{port}/"
        Thread(target=self.serve_forever, args=[0.1], name="monitor", daemon=True).start()
        log.info("the live page is at %s", self.url)
        if not (address.is_loopback or self.token):
            log.warning(
                "the monitor listens on %s, beyond loopback, with no token, so anyone who reaches "
                "it can read your results and their keys; set monitor.token",
                settings.host,
            )

    def close(self) -> None:
        self._closed.set()
        self.shutdown()
        self.server_close()
        self.connections.drop_due(math.inf)

    def get_request(self) -> tuple[socket.socket, Any]:
        self.request_budget.wait(self._closed)
        connection, address = super().get_request()
        if self._certificate:
            connection = self._certificate.context().wrap_socket(
                connection, server_side=True, do_handshake_on_connect=False
            )
        self.connections.add(connection)
        return connection, address

    def process_request(self, request: Any, client_address: Any) -> None:
        with self.request_budget.charging():
            super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        self.connections.remove(request)
        super().shutdown_request(request)

    def service_actions(self) -> None:
        self.connections.drop_due(time.monotonic())
        self.site.overview.sample()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # That is a visitor who left.
            log.exception("an HTTP request failed")

    def render(self, connection: socket.socket, path: str, query: dict[str, str]) -> Reply:
        """One reply at a time, as the budget allows."""
        self.connections.note_reply(connection)
        while connection in self.connections:
            if self._rendering.acquire(timeout=1):
                try:
                    self.reply_budget.wait(self._closed)
                    with self.reply_budget.charging():
                        reply = self.site.get(path, query)
                    self.connections.note_reply(connection, len(reply.body))
                    return reply
                finally:
                    self._rendering.release()
        raise ConnectionAbortedError


class _Handler(BaseHTTPRequestHandler):
    server: Server

    def handle(self) -> None:
        with self.server.request_budget.charging():
            if isinstance(self.connection, ssl.SSLSocket):
                self.connection.do_handshake()
            self._read_request()
            self._deferred: tuple[str, dict[str, str]] | None = None
            self.handle_one_request()
        if self._deferred:
            reply = self.server.render(self.connection, *self._deferred)
            with self.server.reply_budget.charging():
                self._send(reply)

    def do_GET(self) -> None:
        path, _, encoded = self.path.partition("?")
        query, server = dict(parse_qsl(encoded, keep_blank_values=True)), self.server
        is_known = not server.token or has_token(self.headers["Authorization"] or "", server.token)
        host = self.headers["Host"] or "localhost"
        if server.only_for and not is_local_name(host, server.only_for):
            self._send(refusal(HTTPStatus.FORBIDDEN, "Ask for localhost, or set monitor.host."))
        elif path in _HEALTH_CHECKS:
            reply = server.site.get(path, query)
            if not is_known and reply.code != HTTPStatus.OK:  # A plugin's error may quote a key.
                reply = refusal(reply.code, "not ok; send the token to see why")
            self._send(reply)
        elif is_known:
            self._deferred = path, query
        else:
            advice = "Send monitor.token as a bearer token, or as the password of any user."
            self._send(refusal(HTTPStatus.UNAUTHORIZED, advice))

    do_HEAD = do_GET

    def version_string(self) -> str:
        return "sketchd"

    def log_message(self, format: str, *args: Any) -> None:
        log.debug(format, *args)

    def _read_request(self) -> None:
        """Up to the blank line. The library alone would take, and parse, 6 MB of headers."""
        lines, room = [], _MAX_REQUEST_BYTES
        with self.rfile as source:
            while (line := source.readline(room)) not in (b"\r\n", b"\n"):
                if not line:
                    raise ConnectionAbortedError
                lines.append(line)
                room -= len(line)
        self.rfile = io.BytesIO(b"".join(lines))

    def _send(self, reply: Reply) -> None:
        self.send_response(reply.code)
        content = {
            "Content-Type": f"{reply.type}; charset=utf-8",
            "Content-Length": len(reply.body),
        }
        for name, value in (_HEADERS | content).items():
            self.send_header(name, str(value))
        if reply.code == HTTPStatus.UNAUTHORIZED:
            self.send_header("WWW-Authenticate", 'Basic realm="sketchd", charset="UTF-8"')
            self.send_header("WWW-Authenticate", 'Bearer realm="sketchd"')
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(reply.body)


def _explain(error: OSError, settings: Monitor) -> SketchdError:
    if error.errno == errno.EADDRINUSE:
        return SketchdError(
            f"monitor.port: {settings.port} is in use on {settings.host}, perhaps by another "
            "sketchd. Set another `port` under [monitor]; 0 takes any free one."
        )
    return ConfigError(
        f"monitor: cannot listen on {settings.host}, port {settings.port}: {error.strerror}. "
        "`host` must be an address of this machine, and a `port` below 1024 needs privileges."
    )
