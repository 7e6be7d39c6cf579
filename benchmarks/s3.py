"""moto's S3 server on loopback, behind a layer that can make it fail."""

import io
import logging
import threading
import time
import uuid

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server
from werkzeug.test import Client, run_wsgi_app

#: Dummy keys. With them and an endpoint, no client looks for a metadata service.
KEY_ID, SECRET = "dummy-key-id", "dummy-secret-key"


class S3Server:
    """One bucket. `fault(method, name)` is asked about each request, and may answer with:

    "down"           503, and nothing is done
    "denied"         403, quoting the keys as S3's own errors can
    "slow"           a second's delay
    "lost"           it is done, but the answer is 500
    "unconditional"  a create-only put overwrites

    `on_put(name)` hears of each put that took effect, in order.
    """

    def __init__(self):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.fault, self.on_put = lambda method, name: None, lambda name: None
        self._moto = create_backend_app("s3")
        self._atomic = threading.Lock()
        self._server = make_server("127.0.0.1", 0, self._answer, threaded=True)
        self.endpoint = f"http://127.0.0.1:{self._server.port}"
        self.bucket = f"b{uuid.uuid4().hex[:12]}"
        Client(self._moto).put(f"/{self.bucket}", base_url=self.endpoint)

    @property
    def options(self):
        keys = {"access_key_id": KEY_ID, "secret_access_key": SECRET}
        return {"endpoint": self.endpoint, "allow_http": "true", **keys}

    def url(self, prefix="job"):
        return f"s3://{self.bucket}/{prefix}"

    def table(self, prefix="job"):
        """Lines for a config's [state]."""
        options = ", ".join(f'{key} = "{value}"' for key, value in self.options.items())
        return f'url = "{self.url(prefix)}"\nstore = {{ {options} }}\n'.replace('"true"', "true")

    def serve(self):
        self._server.serve_forever(0.02)

    def close(self):
        self._server.shutdown()

    def _answer(self, request, respond):
        body = request["wsgi.input"].read(size := int(request.get("CONTENT_LENGTH") or 0))
        request["wsgi.input"] = io.BytesIO(body)
        method, name = request["REQUEST_METHOD"], request["PATH_INFO"].rpartition("/")[2]
        # moto would store half of a body whose sender was killed.
        fault = self.fault(method, name) if len(body) == size else "down"
        if fault == "down":
            return _error(respond, "503 Slow Down", "SlowDown")
        if fault == "denied":
            return _error(respond, "403 Forbidden", "SignatureDoesNotMatch", f"{KEY_ID} {SECRET}")
        if fault == "slow":
            time.sleep(1)
        if fault == "unconditional":
            request.pop("HTTP_IF_NONE_MATCH", None)
        with self._atomic:
            content, status, headers = run_wsgi_app(self._moto, request, buffered=True)
            if method == "PUT" and status.startswith("200"):
                self.on_put(name)
        if fault == "lost":
            return _error(respond, "500 Internal Server Error", "InternalError")
        respond(status, list(headers))
        return content


def _error(respond, status, code, message=""):
    respond(status, [("Content-Type", "application/xml")])
    return [f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode()]
