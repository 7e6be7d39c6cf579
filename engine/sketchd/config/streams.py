"""A stream: how the messages of a topic become updates to a named matrix."""

from collections.abc import Iterable
from typing import Any, Literal, Self

from pydantic import Field, TypeAdapter, ValidationError, field_validator, model_validator

from sketchd.api.categories import MAX_CATEGORIES, Categories
from sketchd.api.params import Params
from sketchd.api.sketch import Input, Shape
from sketchd.config.values import LocalPath, Names, Start, TimeZone, Topic

#: As a field name, the Kafka message's key; "@key.id" reaches inside a structured one.
MESSAGE_KEY = "@key"
MESSAGE_TOPIC = "@topic"
#: As a field name, a message that is one bare value; "@value.a" is the same as "a".
MESSAGE_VALUE = "@value"
#: The prefix of a field name that is a header's.
HEADER = "@header."
#: Formats that hold one bare value, as Java's serializers of those names write it.
PRIMITIVE_FORMATS = ("string", "int", "long", "float", "double")
_NUMBER_FORMATS = PRIMITIVE_FORMATS[1:]
BUILT_IN_FORMATS = ("json", "msgpack", "avro", "protobuf", "csv", *PRIMITIVE_FORMATS)

Scalar = str | int | float | bool


def is_metadata(field: str) -> bool:
    """Whether a field comes from the message's key, topic or headers, and not from its value."""
    is_key = field.partition(".")[0] == MESSAGE_KEY
    return is_key or field == MESSAGE_TOPIC or field.startswith(HEADER)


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
    categories: Names | None = None
    max_categories: int = Field(MAX_CATEGORIES, ge=1)
    value: str | float | None = None
    whole: Literal["rows", "columns"] | None = None
    retract: str | None = None
    cdc: Literal["debezium"] | None = None
    latest: Names | None = None
    counter: Names | None = None
    defaults: dict[str, Scalar] = {}
    where: dict[str, Scalar | list[Scalar]] = {}
    time: str | None = None
    time_unit: Literal["d", "s", "ms", "us", "ns"] | None = None
    time_format: str | None = Field(None, min_length=1)
    time_zone: TimeZone | None = None

    fields: dict[str, str] = {}
    sql: str | None = Field(None, min_length=1)

    schema_file: LocalPath | None = None
    message: str | None = None
    delimited: bool | None = None
    header: Names | None = None
    delimiter: str | None = Field(None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _default_fields(cls, table: dict[str, Any]) -> dict[str, Any]:
        if "columns" in table:
            # A replaced row must be taken back under the name that it was added with.
            return {"row": table["latest"], **table} if "latest" in table else table
        return {
            "value": MESSAGE_VALUE
            if table.get("format") in PRIMITIVE_FORMATS and "sql" not in table
            else "value",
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

    @field_validator("where", "defaults", mode="before")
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

    @field_validator("where")
    @classmethod
    def _keeps_something(cls, table: dict[str, Any]) -> dict[str, Any]:
        for field, wanted in table.items():
            if wanted == []:
                raise ValueError(f"the list for {field!r} is empty, so no record would be kept")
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
        if self.counter and (self.latest or self.cdc or self.retract):
            raise ValueError("`counter` reads running totals; remove `latest`, `cdc` and `retract`")
        if self.counter and not self.number_fields:
            raise ValueError("`counter` needs `value` to name the field with the running total")
        if self.counter and self.whole and not self.columns:
            raise ValueError("a counter's first reading adds nothing, so remove `whole`")
        for field in self.id_fields if self.fields else ():
            if not is_metadata(field) and not {field, field.partition(".")[0]} & self.fields.keys():
                raise ValueError(
                    f"with `sql`, the id {field!r} is read from the message and not from the "
                    "query, which may drop the record; name one of `fields`, or '@key'"
                )
        for key in ("time_unit", "time_format", "time_zone"):
            if getattr(self, key) and not self.time:
                raise ValueError(f"`{key}` needs `time`, the name of the field")
        if self.time_unit and self.time_format:
            raise ValueError("set `time_unit` for a number or `time_format` for a date, not both")
        if self.fields and not self.sql:
            raise ValueError("`fields` gives the types for a query, so it needs `sql`")
        if self.delimited is not None and not (self.format == "protobuf" and self.schema_file):
            raise ValueError("`delimited` needs format = 'protobuf' and a `schema_file`")
        if self.message and "protobuf" not in (self.format, self.key_format):
            raise ValueError("`message` needs format = 'protobuf'")
        if self.format == "csv" and self.cdc:
            raise ValueError("change events cannot be CSV; set `format` to 'json' or 'avro'")
        if self.schema_file and self.format not in ("avro", "protobuf"):
            raise ValueError("`schema_file` needs format = 'avro' or 'protobuf'")
        return self

    @model_validator(mode="after")
    def _categories_fit(self) -> Self:
        if self.categories and not self.columns:
            raise ValueError("`categories` adds columns to a row, so list its numbers in `columns`")
        if both := [field for field in self.categories or () if field in (self.columns or ())]:
            raise ValueError(f"{both[0]!r} is in `categories`, so remove it from `columns`")
        if self.categories and len(set(self.categories)) < len(self.categories):
            raise ValueError("`categories` names a field twice")
        if self.max_categories != MAX_CATEGORIES and not self.categories:
            raise ValueError("`max_categories` needs `categories`")
        self.as_input("")  # It checks that no two columns can get one name.
        return self

    @model_validator(mode="after")
    def _defaults_fit(self) -> Self:
        for field, value in self.defaults.items():
            if self.counter and field in self.number_fields:
                raise ValueError(
                    f"a default for the running total {field!r} would pass for a restart; remove "
                    "it, and skip the records that lack one with `where` or `sql`"
                )
            if field in self.number_fields and isinstance(value, str):
                raise ValueError(f"the default for {field!r} must be a number, without quotes")
            if field in self.key_fields and isinstance(value, float) and not value.is_integer():
                raise ValueError(f"the default for {field!r} must be a string or an integer")
        return self

    def check_fields(self, fields: Iterable[str]) -> None:
        """Raise `ValueError` for a field that no message in the stream's formats can have."""
        for field in fields:
            if field.startswith(f"{MESSAGE_KEY}.") and self.key_format in _NUMBER_FORMATS:
                raise ValueError(f"a key of format {self.key_format!r} has no fields; use '@key'")
            is_bare = field == MESSAGE_VALUE or is_metadata(field)
            if self.format in _NUMBER_FORMATS and not (is_bare or self.sql):
                raise ValueError(
                    f"a message of format {self.format!r} has no field {field!r}; "
                    "use '@value', '@key' or '@header.NAME', as in key = '@key'"
                )

    def as_input(self, name: str) -> Input:
        """What a sketch is told of the stream."""
        if not (self.categories and self.columns):
            return Input(name, self.shape, self.columns)
        categories = Categories(self.categories, self.columns, self.max_categories)
        return Input(name, self.shape, categories=categories)

    @property
    def filters(self) -> dict[str, list[Scalar]]:
        """`where`, with a list of the values to keep for every field."""
        return {f: kept if isinstance(kept, list) else [kept] for f, kept in self.where.items()}

    @property
    def topics(self) -> tuple[str, ...]:
        return (self.topic,) if isinstance(self.topic, str) else self.topic

    @property
    def shape(self) -> Shape:
        if self.key:
            return Shape.VECTOR
        if self.whole:
            return Shape(self.whole)
        is_named_by_id = self.latest and set(self.latest) <= set(self.row or ())
        is_whole = self.cdc or is_named_by_id or not self.row
        return Shape.ROWS if self.columns and is_whole else Shape.ENTRIES

    @property
    def id_fields(self) -> tuple[str, ...]:
        """The fields that say whose state or running total a record is."""
        return self.latest or self.counter or ()

    @property
    def is_stateful(self) -> bool:
        """Whether a message's updates depend on earlier messages."""
        return bool(self.id_fields or self.cdc)

    @property
    def has_row_keys(self) -> bool:
        """False where a row is known only by its place in the log."""
        return bool(self.row or self.key)

    @property
    def key_fields(self) -> tuple[str, ...]:
        """The fields that are read as keys are."""
        return (*self._entry_fields, *(self.categories or ()))

    @property
    def _entry_fields(self) -> tuple[str, ...]:
        return (*(self.key or self.row or ()), *(self.col or ()))

    @property
    def number_fields(self) -> tuple[str, ...]:
        return self.columns or ((self.value,) if isinstance(self.value, str) else ())

    @property
    def declared_fractions(self) -> set[str]:
        """The query's `fields` whose type is a number that may have a fraction."""
        kinds = ("DOUBLE", "FLOAT", "REAL", "DECIMAL", "NUMERIC")
        return {name for name, sql in self.fields.items() if sql.strip().upper().startswith(kinds)}

    @property
    def read_fields(self) -> tuple[str, ...]:
        """Every field that the stream reads."""
        values = (*self.number_fields, *(self.categories or ()))
        named = (*self._entry_fields, *values, *self.where, self.retract, self.time)
        ids = () if self.sql else self.id_fields
        return tuple(dict.fromkeys(filter(None, (*named, *ids))))
