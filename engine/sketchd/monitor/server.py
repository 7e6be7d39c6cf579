"""A read-only HTTP server, on threads of its own."""

import errno
import ipaddress
import logging
import os
import socket
import sys
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from threading import Thread
from typing import Any
from urllib.parse import parse_qsl

from sketchd.config.tables import Monitor
from sketchd.errors import ConfigError, SketchdError
from sketchd.monitor.site import Reply, Site, refusal

log = logging.getLogger(__name__)

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
}


class Server(ThreadingTCPServer):
    """Not `HTTPServer`, which looks its own name up in DNS before it will listen."""

    daemon_threads = True
    request_queue_size = 64
    # On Windows this would let two servers share a port.
    allow_reuse_address = os.name == "posix"

    def __init__(self, settings: Monitor, site: Site) -> None:
        self.site = site
        self.address_family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        try:
            super().__init__((settings.host, settings.port), _Handler)
        except OSError as error:
            raise _explain(error, settings) from None
        host, port = self.socket.getsockname()[:2]
        address = ipaddress.ip_address(host)
        self.only_for = {"localhost", settings.host.lower()} if address.is_loopback else None
        host = "localhost" if address.is_unspecified else f"[{host}]" if ":" in host else host
        self.url = f"http://{host}:{port}/"
        Thread(target=self.serve_forever, args=[0.1], name="monitor", daemon=True).start()
        log.info("the live page is at %s", self.url)

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def service_actions(self) -> None:
        self.site.overview.sample()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # That is a visitor who left.
            log.exception("an HTTP request failed")


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 60

    def do_GET(self) -> None:
        self.wfile.write(self._start_reply().body)

    def do_HEAD(self) -> None:
        self._start_reply()

    def version_string(self) -> str:
        return "sketchd"

    def log_message(self, format: str, *args: Any) -> None:
        log.debug(format, *args)

    def _start_reply(self) -> Reply:
        path, _, query = self.path.partition("?")
        if self._is_addressed_to_us():
            reply = self.server.site.get(path, dict(parse_qsl(query, keep_blank_values=True)))
        else:
            reply = refusal(HTTPStatus.FORBIDDEN, "Ask for localhost, or set monitor.host.")
        self.send_response(reply.code)
        content = {
            "Content-Type": f"{reply.type}; charset=utf-8",
            "Content-Length": len(reply.body),
        }
        for name, value in (_HEADERS | content).items():
            self.send_header(name, str(value))
        self.end_headers()
        return reply

    def _is_addressed_to_us(self) -> bool:
        """A web site can point its own name at loopback, and so read it through a browser."""
        host = self.headers.get("Host", "localhost").lower()
        host = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        if self.server.only_for is None or host in self.server.only_for:
            return True
        try:
            ipaddress.ip_address(host)
        except ValueError:
            return False
        return True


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
