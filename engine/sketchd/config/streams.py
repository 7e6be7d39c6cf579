"""A stream: how the messages of a topic become updates to a named matrix."""

from typing import Any, Literal, Self

from pydantic import Field, TypeAdapter, ValidationError, field_validator, model_validator

from sketchd.api.params import Params
from sketchd.api.sketch import Shape
from sketchd.config.values import LocalPath, Names, Start, TimeZone, Topic

#: As a field name, the Kafka message's key; "@key.id" reaches inside a structured one.
MESSAGE_KEY = "@key"
#: Formats that hold one bare value, as Java's serializers of those names write it.
PRIMITIVE_FORMATS = ("string", "int", "long", "double")
BUILT_IN_FORMATS = ("json", "msgpack", "avro", "protobuf", "csv", *PRIMITIVE_FORMATS)


def is_metadata(field: str) -> bool:
    """Whether a field comes from the message's key, topic or headers, and not from its value."""
    root, _, rest = field.partition(".")
    return root == MESSAGE_KEY or field == "@topic" or (root == "@header" and bool(rest))


class Stream(Params):
    #: One topic stays a plain string, as it is in saved definitions. Read `topics`.
    topic: str | tuple[str, ...]
    format: str = "json"
    key_format: str | None = None
    start: Start = "earliest"

    row: Names | None = None
    col: Names | None = None
    key: Names | None = None
    columns: Names | None = None
    value: str | float | None = None
    whole: Literal["rows", "columns"] | None = None
    retract: str | None = None
    cdc: Literal["debezium"] | None = None
    defaults: dict[str, str | int | float | bool] = {}
    where: dict[str, str | int | bool] = {}
    time: str | None = None
    time_unit: Literal["d", "s", "ms", "us", "ns"] | None = None
    time_format: str | None = Field(None, min_length=1)
    time_zone: TimeZone | None = None

    fields: dict[str, str] = {}
    sql: str | None = Field(None, min_length=1)

    schema_file: LocalPath | None = None
    message: str | None = None
    header: Names | None = None
    delimiter: str | None = Field(None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _default_fields(cls, table: dict[str, Any]) -> dict[str, Any]:
        if "columns" in table:
            return table
        return {
            "value": "value",
            **({} if "key" in table else {"row": "row", "col": "col"}),
            **table,
        }

    @field_validator("topic", mode="before")
    @classmethod
    def _one_or_several(cls, given: Any) -> Any:
        names = given if isinstance(given, list | tuple) else [given]
        if not names or not all(isinstance(name, str) for name in names):
            raise ValueError("should be a name in quotes, or a list of them")
        try:
            topics = tuple(dict.fromkeys(map(TypeAdapter(Topic).validate_python, names)))
        except ValidationError as error:
            raise error.errors()[0]["ctx"]["error"] from None
        return topics[0] if len(topics) == 1 else topics

    @field_validator("where", mode="before")
    @classmethod
    def _flatten(cls, table: Any) -> Any:
        # TOML reads the unquoted key a.b as a table within a table.
        while isinstance(table, dict) and any(isinstance(v, dict) for v in table.values()):
            table = {
                name + suffix: leaf
                for name, value in table.items()
                for suffix, leaf in (
                    [(f".{k}", v) for k, v in value.items()]
                    if isinstance(value, dict)
                    else [("", value)]
                )
            }
        return table

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str) -> str:
        try:
            "a".encode(name)  # Unlike a look-up, this refuses codecs such as "hex".
        except LookupError:
            raise ValueError("unknown encoding; use a name such as 'cp1252' or 'utf-8'") from None
        return name

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.key and (self.row or self.col or self.columns or self.whole):
            raise ValueError("`key` makes a vector, so remove `row`, `col`, `columns` and `whole`")
        if self.columns and (self.col or self.value is not None or self.whole == "columns"):
            raise ValueError(
                "`columns` makes each message a row, so remove `col`, `value`, `whole`"
            )
        if self.columns and len(set(self.columns)) < len(self.columns):
            raise ValueError("`columns` names a field twice")
        if self.cdc and self.retract:
            raise ValueError("`cdc` already says which rows are retracted, so remove `retract`")
        for key in ("time_unit", "time_format", "time_zone"):
            if getattr(self, key) and not self.time:
                raise ValueError(f"`{key}` needs `time`, the name of the field")
        if self.time_unit and self.time_format:
            raise ValueError("set `time_unit` for a number or `time_format` for a date, not both")
        if self.fields and not self.sql:
            raise ValueError("`fields` gives the types for a query, so it needs `sql`")
        if self.message and "protobuf" not in (self.format, self.key_format):
            raise ValueError("`message` needs format = 'protobuf'")
        if self.format == "csv" and self.cdc:
            raise ValueError("change events cannot be CSV; set `format` to 'json' or 'avro'")
        if self.schema_file and self.format not in ("avro", "protobuf"):
            raise ValueError("`schema_file` needs format = 'avro' or 'protobuf'")
        return self

    @property
    def topics(self) -> tuple[str, ...]:
        return (self.topic,) if isinstance(self.topic, str) else self.topic

    @property
    def shape(self) -> Shape:
        if self.key:
            return Shape.VECTOR
        if self.whole:
            return Shape(self.whole)
        return Shape.ROWS if self.columns and (self.cdc or not self.row) else Shape.ENTRIES

    @property
    def has_row_keys(self) -> bool:
        """False where a row is known only by its place in the log."""
        return bool(self.row or self.key)

    @property
    def key_fields(self) -> tuple[str, ...]:
        return (*(self.key or self.row or ()), *(self.col or ()))

    @property
    def number_fields(self) -> tuple[str, ...]:
        return self.columns or ((self.value,) if isinstance(self.value, str) else ())

    @property
    def read_fields(self) -> tuple[str, ...]:
        """Every field that the stream reads."""
        named = (*self.key_fields, *self.number_fields, *self.where, self.retract, self.time)
        return tuple(dict.fromkeys(filter(None, named)))
