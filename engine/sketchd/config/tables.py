"""The config's tables, streams aside. docs/config.md describes every key."""

from typing import Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from sketchd.api.params import Params
from sketchd.config.values import (
    Duration,
    Interval,
    LocalPath,
    Names,
    Secret,
    SecretUrl,
    Size,
    StoreOption,
    StoreUrl,
    Token,
    Topic,
)

Mechanism = Literal[
    "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM", "GSSAPI"
]
_USER = ("sasl_username", "sasl_password")
#: The keys that a login needs, and those that it may have. Any other login takes `_USER`.
_LOGIN_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "SASL": (("sasl_mechanism", *_USER), ()),
    "OAUTHBEARER": (
        ("sasl_oauth_token_url", "sasl_oauth_client_id", "sasl_oauth_client_secret"),
        ("sasl_oauth_scope", "sasl_oauth_audience", "sasl_oauth_cafile", "sasl_oauth_extensions"),
    ),
    "OAUTHBEARER with a token file": ((), ("sasl_oauth_token_file", "sasl_oauth_extensions")),
    "AWS_MSK_IAM": ((), ()),
    "GSSAPI": ((), ("sasl_kerberos_service_name", "sasl_kerberos_domain_name")),
}


class Kafka(Params):
    bootstrap_servers: Names = ("localhost:9092",)
    group: Topic | None = None
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Mechanism | None = None
    sasl_username: str | None = None
    sasl_password: Secret | None = None
    sasl_oauth_token_url: str | None = Field(None, pattern=r"^https?://[^@\s]+$")
    sasl_oauth_client_id: str | None = None
    sasl_oauth_client_secret: Secret | None = None
    sasl_oauth_scope: str | None = None
    sasl_oauth_audience: str | None = None
    sasl_oauth_cafile: LocalPath | None = None
    sasl_oauth_token_file: LocalPath | None = None
    sasl_oauth_extensions: dict[str, str] = {}
    sasl_kerberos_service_name: str = "kafka"
    sasl_kerberos_domain_name: str | None = None
    ssl_cafile: LocalPath | None = None
    ssl_certfile: LocalPath | None = None
    ssl_keyfile: LocalPath | None = None
    ssl_password: Secret | None = None
    ssl_check_hostname: bool = True

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        defaults = type(self).model_fields
        sasl = {k for k, v in self if k.startswith("sasl_") and v and v != defaults[k].default}
        if "SASL" in self.security_protocol:
            self._check_login(sasl - {"sasl_mechanism"})
        elif sasl:
            raise ValueError("`sasl_` keys need security_protocol = 'SASL_SSL' or 'SASL_PLAINTEXT'")
        if "SSL" not in self.security_protocol and (self.ssl_cafile or self.ssl_certfile):
            raise ValueError("`ssl_` keys need security_protocol = 'SSL' or 'SASL_SSL'")
        for address in self.addresses:
            host, colon, port = address.rpartition(":")
            if "/" in address or (colon and not (host and port.isdigit() and int(port) < 65536)):
                raise ValueError("`bootstrap_servers` should look like 'host:9092,other:9092'")
        return self

    def _check_login(self, given: set[str]) -> None:
        login: str = self.sasl_mechanism or "SASL"
        if login == "OAUTHBEARER" and self.sasl_oauth_token_file:
            login += " with a token file"
        needed, optional = _LOGIN_KEYS.get(login, (_USER, ()))
        if any(getattr(self, key) is None for key in needed):
            *first, last = (f"`{key}`" for key in needed)
            otherwise = ", or else `sasl_oauth_token_file`" * (login == "OAUTHBEARER")
            raise ValueError(f"{login} needs {', '.join(first)} and {last}{otherwise}")
        if unused := given - {*needed, *optional}:
            raise ValueError(f"{login} does not use `{min(unused)}`")
        if login == "AWS_MSK_IAM" and self.security_protocol != "SASL_SSL":
            raise ValueError("AWS_MSK_IAM needs security_protocol = 'SASL_SSL'")

    @property
    def addresses(self) -> list[str]:
        return [part.strip() for entry in self.bootstrap_servers for part in entry.split(",")]


class SchemaRegistry(Params):
    url: str = Field(pattern=r"^https?://[^@]+$")
    username: str | None = None
    password: Secret | None = None
    ssl_cafile: LocalPath | None = None
    context: str | None = Field(None, pattern=r"^[\w.-]+$")
    apicurio_id: Literal["globalId", "contentId"] | None = None


class Output(Params):
    topic: Topic = "estimates"
    every: Interval = 5
    format: Literal["json", "msgpack"] = "json"
    max_message_bytes: Size = Field(900_000, ge=16_384)
    dead_letter_topic: Topic
    parts_topic: Topic
    alerts_topic: Topic

    @model_validator(mode="before")
    @classmethod
    def _default_topics(cls, table: dict[str, Any]) -> dict[str, Any]:
        topic = table.get("topic", "estimates")
        suffixes = {
            "dead_letter_topic": "dead-letter",
            "parts_topic": "parts",
            "alerts_topic": "alerts",
        }
        return {**{key: f"{topic}.{suffix}" for key, suffix in suffixes.items()}, **table}


class StateTable(Params):
    dir: LocalPath | None = None
    url: StoreUrl | None = None
    store: dict[str, StoreOption] = {}
    standby: bool = False
    every: Interval = 30
    keep: int = Field(3, ge=2)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.store and not self.url:
            raise ValueError('`store` needs a `url`, such as "s3://bucket/job"')
        if self.standby and not self.url:
            raise ValueError("`standby` needs a `url`, since two engines cannot share a folder")
        return self

    @property
    def options(self) -> dict[str, str]:
        """The values of `store`, which may be secrets."""
        return {key: value.get_secret_value() for key, value in self.store.items()}


class ScaleOut(Params):
    topic: Topic | None = None
    every: Interval = 1
    session_timeout: Interval = 45


class Monitor(Params):
    host: str = "127.0.0.1"
    # Not strict, so that processes that share a config can each have their own "${PORT}".
    port: int = Field(9464, ge=0, le=65535, strict=False)
    token: Token | None = None
    ssl_certfile: LocalPath | None = None
    ssl_keyfile: LocalPath | None = None
    ssl_password: Secret | None = None

    @model_validator(mode="after")
    def _has_a_certificate(self) -> Self:
        if (self.ssl_keyfile or self.ssl_password) and not self.ssl_certfile:
            raise ValueError("TLS needs `ssl_certfile`")
        return self


class Limits(Params):
    message_bytes: Size = 16 * 2**20
    decompressed_bytes: Size = 128 * 2**20
    sketch_memory: Size = 8 * 2**30


class Alert(Params):
    sketch: str = Field(description="the sketch to watch")
    field: str = Field("value", description="a number in its result; 'a.b' and 'a.0' reach inside")
    above: float | None = None
    below: float | None = None
    unusual: bool = False
    sensitivity: float = Field(1.0, ge=0.01, le=100)
    hold: Duration = 0
    description: str | None = None
    runbook: str | None = None

    @model_validator(mode="after")
    def _has_a_threshold(self) -> Self:
        has_threshold = self.above is not None or self.below is not None
        if not (has_threshold or self.unusual):
            raise ValueError("set `above`, `below` or both; or `unusual = true`")
        if has_threshold and self.unusual:
            raise ValueError("`unusual` needs no threshold; give `above` or `below` its own rule")
        if "sensitivity" in self.model_fields_set and not self.unusual:
            raise ValueError("`sensitivity` is for a rule with `unusual = true`")
        return self


class Receiver(Params):
    type: Literal["webhook", "slack", "alertmanager"] = Field(
        description="'webhook', 'slack' or 'alertmanager'"
    )
    url: SecretUrl = Field(description="where to post alerts")
    token: Token | None = None
    ssl_cafile: LocalPath | None = None
    alerts: Names | None = None
    labels: dict[str, str] = {}
    max_pending: int = Field(10_000, ge=1)

    @model_validator(mode="after")
    def _labels_fit(self) -> Self:
        if self.labels and self.type != "alertmanager":
            raise ValueError("`labels` needs type = 'alertmanager'")
        for name in self.labels:
            if not (name.isidentifier() and name.isascii()):
                raise ValueError(f"the label {name!r} may have only letters, digits and '_'")
            if name in ("alertname", "sketch", "group"):
                raise ValueError(f"sketchd sets the label {name!r}; choose another name")
        return self


class SketchTable(Params):
    """The engine's keys in a sketch's table. The rest are the plugin's parameters."""

    model_config = ConfigDict(extra="allow")

    plugin: str = Field(description="`sketchd plugins` lists them")
    input: Names | None = None
    method: str | None = None
    seed: int | None = None
    window: Any = None
    baseline: Any = None
    half_life: Interval | None = None
    group_by: Names | None = None
    max_groups: int = Field(100, ge=1)


class Document(Params):
    """The file's top level."""

    seed: int = 0
    streams: dict[str, Any] = Field(min_length=1, description="add a [streams.NAME] table")
    sketches: dict[str, Any] = Field(min_length=1, description="add a [sketches.NAME] table")
    kafka: dict[str, Any] = {}
    schema_registry: dict[str, Any] | None = None
    output: dict[str, Any] = {}
    state: dict[str, Any] | None = None
    scale_out: dict[str, Any] = {}
    monitor: dict[str, Any] | None = None
    limits: dict[str, Any] = {}
    alerts: dict[str, Any] = {}
    receivers: dict[str, Any] = {}
