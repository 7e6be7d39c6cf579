"""The kinds of value that a config holds: durations, sizes, times, names and paths."""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr

from sketchd.errors import suggest

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_BYTES = {"b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9, "kib": 2**10, "mib": 2**20, "gib": 2**30}


def _quantity(value: Any, units: dict[str, Any], example: str) -> float:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([a-z]+)", str(value).strip().lower())
    if match and match[2] in units:
        return float(match[1]) * float(units[match[2]])
    if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    raise ValueError(f"should be a number and a unit ({', '.join(units)}), such as {example}")


def _seconds(value: Any) -> float:
    if str(value).strip().endswith("M"):
        raise ValueError('"M" could mean minutes or months; write minutes as "1m", or use "30d"')
    if (seconds := _quantity(value, _SECONDS, '"5s"')) > 36_525 * _SECONDS["d"]:
        raise ValueError("should be 100 years at most")
    return seconds


def _as_tuple(value: Any) -> Any:
    names = [value] if isinstance(value, str) else value
    if not (names and isinstance(names, list | tuple)):
        raise ValueError("should be a name in quotes, or a list of them")
    return tuple(names)


def _topic(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", name):
        raise ValueError("a topic name has only letters, digits, '.', '_' and '-'")
    return name


def store_url(url: str) -> str:
    """It is shown in messages, so it may hold no key. Azure's may have `container@account`."""
    if not re.match(r"(s3a?|gs|az|azure|abfss?|adl)://[^/]", url):
        raise ValueError("should look like s3://bucket/job, gs://bucket/job or az://container/job")
    if not re.fullmatch(r"(abfss?://[\w-]+@|\w+://)[\w.-]+(/[^?#@]*)?", url):
        raise ValueError(
            "should be a bucket and a path alone; an endpoint or keys go in `store` under [state]"
        )
    return url.rstrip("/")


def _store_option(value: Any) -> str:
    if not isinstance(value, str | int | float):
        raise ValueError("each option should be text, a number, true or false")
    return str(value).lower() if isinstance(value, bool) else str(value)


def _time_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, OSError, ValueError):
        near = suggest(name, available_timezones())
        advice = near if near.startswith("Did") else 'Use a name such as "Europe/Paris".'
        raise ValueError(f"unknown time zone. {advice}") from None
    return name


def _token(secret: SecretStr) -> SecretStr:
    """An HTTP library would refuse anything else, and quote the secret in its error."""
    if not re.fullmatch(r"[!-~]+", secret.get_secret_value()):
        raise ValueError("should be ASCII text, not empty, with no spaces or line breaks")
    return secret


def _url(secret: SecretStr) -> SecretStr:
    with suppress(ValueError):
        url = urlsplit(secret.get_secret_value())
        if url.scheme in ("http", "https") and url.hostname and url.port != 0:
            return secret
    raise ValueError("should look like 'https://host/path' or 'http://host:9093'")


def _moment(value: Any) -> datetime:
    try:
        return datetime.fromisoformat(value.isoformat() if isinstance(value, date) else value)
    except (TypeError, ValueError):
        raise ValueError('should be an ISO 8601 time, such as "2026-03-02T09:00Z"') from None


def _start(value: Any) -> Any:
    if value in ("earliest", "latest"):
        return value
    try:
        moment = _moment(value)
    except ValueError:
        raise ValueError("should be 'earliest', 'latest' or an ISO 8601 time") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


#: In seconds.
Duration = Annotated[float, BeforeValidator(_seconds), Field(ge=0)]
Interval = Annotated[Duration, Field(ge=0.001)]
Size = Annotated[int, BeforeValidator(lambda v: int(_quantity(v, _BYTES, '"64MB"'))), Field(gt=0)]
#: One name or a list of them.
Names = Annotated[tuple[Annotated[str, Field(min_length=1)], ...], BeforeValidator(_as_tuple)]
Topic = Annotated[str, AfterValidator(_topic)]
TimeZone = Annotated[str, AfterValidator(_time_zone)]
#: It has no zone unless one was written.
Moment = Annotated[datetime, BeforeValidator(_moment)]
Start = Annotated[str | datetime, BeforeValidator(_start)]
Secret = Annotated[SecretStr, Field(strict=False)]
Token = Annotated[Secret, AfterValidator(_token)]
SecretUrl = Annotated[Token, AfterValidator(_url)]
StoreUrl = Annotated[str, AfterValidator(store_url)]
StoreOption = Annotated[Secret, BeforeValidator(_store_option)]
#: The loader resolves it against the config file's folder.
LocalPath = Annotated[Path, Field(strict=False)]
