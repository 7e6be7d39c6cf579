"""A prefix in S3, Google Cloud Storage or Azure Blob Storage, through obstore."""

import errno
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, wait
from datetime import timedelta
from itertools import chain
from threading import Event, Thread
from typing import Any, TypeVar

from obstore import exceptions
from obstore.store import from_url

from sketchd.checkpoint.storage import Pieces
from sketchd.errors import ConfigError, StateError

T = TypeVar("T")

_PART_BYTES = 8 * 2**20
#: Seconds for which a silent store is waited for, once the engine has been told to stop.
_LAST_WAIT = 4.0
#: A transfer may take long, but may not stall.
_CLIENT_DEFAULTS = {"timeout": "1h", "read_timeout": "20s"}
#: Few and quick, since a snapshot that fails is tried again at the next interval.
_RETRIES = {"max_retries": 3, "retry_timeout": timedelta(seconds=5)}
#: The keys of `state.store` that obstore takes apart from the rest, as options of its HTTP client.
_CLIENT_KEY = re.compile(
    r"allow_\w+|\w*timeout|http[12]_\w+|pool_\w+|proxy_\w+|root_certificate|user_agent"
    r"|default_content_type|randomize_addresses"
)
#: Words in obstore's errors, and what they mean.
_CAUSES = {
    "BadScheme": "its endpoint is not https; to allow that, set allow_http = true",
    "/latest/api/token": "no credentials were found",
    "token request": "no credentials were found",
    "ConnectionRefused": "the connection was refused",
    "dns error": "its host name is not known",
    "InvalidCertificate": "its certificate is not trusted",
    "TimedOut": "it did not answer in time",
}


class ObjectStorage:
    """A `Storage`. It raises `PermissionError` for what trying again will not cure.

    Args:
        url: The bucket and prefix.
        options: For obstore. What they leave out, it takes from the environment.
        stop: Once this is set, calls give up soon on a store that has gone silent.
    """

    #: A larger object goes up in parts, and such an upload cannot be create-only.
    create_limit = 2.0 * _PART_BYTES

    def __init__(self, url: str, options: Mapping[str, str], stop: Event | None = None) -> None:
        self._url, self._stop = url.rstrip("/"), stop or Event()
        self._give_up_at: float | None = None
        client = {key: value for key, value in options.items() if _CLIENT_KEY.fullmatch(key)}
        # obstore overlooks this variable once it is given any option for its client.
        client.setdefault("allow_http", os.environ.get("AWS_ALLOW_HTTP") or "false")
        settings: dict[str, Any] = {
            "config": {key: value for key, value in options.items() if key not in client},
            "client_options": _CLIENT_DEFAULTS | client,
            "retry_config": _RETRIES,
        }
        try:
            self._store = from_url(self._url, **settings)
        except (exceptions.BaseError, ValueError, TypeError) as error:
            raise ConfigError(f"cannot use {self._url}: {_misfit(error, options)}") from None

    def require_create_only(self) -> None:
        """Some stores that speak S3 take the condition on a put, and ignore it."""
        try:
            for _ in range(2):
                self.create("probe", [b"sketchd checks that this file cannot be created twice.\n"])
        except FileExistsError:
            return
        raise StateError(
            f"the store at {self._url} let a create-only put overwrite a file, so two engines "
            "could fork the history. Use a store with conditional writes, or `dir` under [state]."
        )

    def locate(self, name: str = "") -> str:
        return f"{self._url}/{name}".rstrip("/")

    def names(self) -> list[str]:
        return [found["path"] for found in self._call(self._store.list_with_delimiter)["objects"]]

    def read(self, name: str) -> memoryview:
        def download() -> memoryview:
            data = bytearray()
            for chunk in self._store.get(name).stream(_PART_BYTES):
                data += chunk
                self._give_up_at = None
            return memoryview(data)

        return self._call(download)

    def create(self, name: str, pieces: Pieces) -> None:
        data = b"".join(pieces)
        self._call(lambda: self._store.put(name, data, mode="create", use_multipart=False))

    def replace(self, name: str, pieces: Pieces) -> None:
        parts = self._parts(pieces)
        first = next(parts)
        data = first if len(first) < _PART_BYTES else chain([first], parts)
        self._call(lambda: self._store.put(name, data, chunk_size=_PART_BYTES, max_concurrency=4))

    def copy(self, name: str, to: str) -> None:
        self.replace(to, [self.read(name)])  # S3's own copy stops at 5 GB.

    def delete(self, name: str) -> None:
        try:
            self._call(lambda: self._store.delete(name))
        except FileNotFoundError:
            return

    def _parts(self, pieces: Pieces) -> Iterator[bytes]:
        """The same bytes in parts of one size, so that only those in flight are copied."""
        part = bytearray()
        for whole in pieces:
            piece = memoryview(whole)
            while len(piece) >= (room := _PART_BYTES - len(part)):
                yield b"".join([part, piece[:room]])
                part, piece, self._give_up_at = bytearray(), piece[room:], None
            part += piece
        yield bytes(part)

    def _call(self, request: Callable[[], T]) -> T:
        """On a thread of its own, since nothing can interrupt obstore, not even a signal."""
        future: Future[T] = Future()

        def run() -> None:
            try:
                future.set_result(request())
            except BaseException as error:  # A panic in Rust is no `Exception`.
                future.set_exception(_without_secrets(error))

        Thread(target=run, name="sketchd-request", daemon=True).start()
        while wait([future], 0.25).not_done:
            if self._stop.is_set():
                self._give_up_at = deadline = self._give_up_at or time.monotonic() + _LAST_WAIT
                if time.monotonic() > deadline:
                    raise TimeoutError(errno.ETIMEDOUT, _CAUSES["TimedOut"])
        if not future.exception():
            self._give_up_at = None
        return future.result()


def _without_secrets(error: BaseException) -> OSError:
    """obstore quotes URLs and responses, which may hold keys. So only codes are passed on."""
    text = str(error)
    code = re.search(r"<Code>([A-Za-z]{1,40})</Code>", text)
    status = re.search(r"status(?: code)?: (\d{3})\b", text)
    answer = " ".join(found[1] for found in (status, code) if found)
    if not isinstance(error, Exception):
        return PermissionError(errno.EINVAL, "its endpoint is no URL, or a key is malformed")
    if re.search(r"NoSuchBucket|ContainerNotFound", answer):
        return PermissionError(errno.ENOENT, "the bucket does not exist")
    if isinstance(error, exceptions.AlreadyExistsError):
        return FileExistsError(errno.EEXIST, "the file exists")
    if isinstance(error, FileNotFoundError):
        return FileNotFoundError(errno.ENOENT, "there is no such file")
    if isinstance(error, exceptions.NotSupportedError | NotImplementedError) or "501" in answer[:3]:
        return PermissionError(errno.ENOTSUP, "it does not offer create-only puts")
    if "redirect" in text.lower() or re.match(r"400(?! RequestTimeout)|401|403", answer):
        advice = "check the region, the credentials and what they may do"
        return PermissionError(errno.EACCES, f"it answered {answer or 'with a redirect'}; {advice}")
    if answer:
        return OSError(errno.EIO, f"it answered {answer}")
    cause = next((words for words in _CAUSES if words in text), "")
    kind = PermissionError if cause in ("BadScheme", "InvalidCertificate") else OSError
    return kind(errno.EIO, _CAUSES.get(cause, "the connection failed"))


def _misfit(error: Exception, options: Mapping[str, str]) -> str:
    """Names the option that obstore refused, and never its value."""
    text = str(error)
    for key, value in options.items():
        if re.search(rf"key: '?{re.escape(key)}\b", text, re.IGNORECASE):
            return f"this kind of store has no option {key!r}; see docs/failover.md"
        if f'"{value}"' in text:
            return f"the option {key!r} has a value that the store cannot use"
    return "check the URL, and that `state.store` or the environment names an account and its key"
