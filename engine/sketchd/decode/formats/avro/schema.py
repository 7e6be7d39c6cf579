"""An Avro schema, parsed for fastavro with sketchd's own logical types."""

import json
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import fastavro

from sketchd.decode.formats.avro import logical

if TYPE_CHECKING:
    import pyarrow as pa

#: The one field of the record that holds the schema.
WHOLE = "_sketchd_message"


class AvroSchema:
    """The last of some schemas, which may name the types of those before it.

    Args:
        for_sql: Whether a query reads it, so that every timestamp should be one.
        is_tabular: Whether its values must fit the types of `arrow`.
        defaults: False drops them. A writer's are never used, and registries hold invalid ones.
    """

    def __init__(
        self, texts: Sequence[str], *, for_sql: bool, is_tabular: bool, defaults: bool = True
    ) -> None:
        self._for_sql, self._is_tabular, self._defaults = for_sql, is_tabular, defaults
        self._named: dict[str, Any] = {}
        for text in dict.fromkeys(texts):
            # A record of one field is encoded as that field. A bare union would lose the names.
            fields = [{"name": WHOLE, "type": json.loads(text)}]
            holder = {"type": "record", "name": WHOLE, "fields": fields}
            self._prepare(holder)
            self.parsed: Any = fastavro.parse_schema(holder, self._named)
        self.root = self.parsed["fields"][0]["type"]
        self.recurses = False
        self._is_empty: dict[str, bool | None] = {}
        self._survey(self.parsed)

    @cached_property
    def arrow(self) -> "pa.Schema":
        from sketchd.decode.formats.avro.arrow import arrow_schema

        return arrow_schema(self.root, self._named)

    def resolve(self, schema: Any) -> Any:
        """One of its types as a dict, or as a list for a union."""
        return self._named.get(schema, {"type": schema}) if isinstance(schema, str) else schema

    def mark_time(self, paths: Sequence[list[str]], reader: "AvroSchema | None" = None) -> None:
        """Has the values at these paths read as times. The paths use the reader's names."""
        for path in paths:
            names = [{name} for name in path]
            if reader:
                names = [reader._aliases(names[:at], name) for at, name in enumerate(path)]
            for found in self._types_at(self.root, names):
                logical.mark_time(found)

    def keep(self, names: Collection[str]) -> None:
        """Drops the other top-level fields from a reader's schema."""
        if isinstance(self.root, dict) and "fields" in self.root and not self.recurses:
            self.root["fields"] = [f for f in self.root["fields"] if f["name"] in names]

    def _aliases(self, parent: Sequence[set[str]], name: str) -> set[str]:
        records = self._types_at(self.root, parent)
        fields = [f for record in records for f in record.get("fields", ()) if f["name"] == name]
        return {name}.union(*(field.get("aliases", ()) for field in fields))

    def _types_at(self, schema: Any, path: Sequence[set[str]]) -> list[dict[str, Any]]:
        """The types that a path may reach. A list stands for its items, as in a block."""
        if isinstance(schema, list):
            return [found for branch in schema for found in self._types_at(branch, path)]
        if isinstance(schema, str):
            return self._types_at(self._named[schema], path) if schema in self._named else []
        if schema["type"] == "array":
            is_position = path and all(name.isdigit() for name in path[0])
            return self._types_at(schema["items"], path[1:] if is_position else path)
        if not path:
            return [schema]
        if schema["type"] == "map":  # A key may hold dots.
            rests = (path[start:] for start in range(1, len(path) + 1))
            return [found for rest in rests for found in self._types_at(schema["values"], rest)]
        inner = [field["type"] for field in schema.get("fields", ()) if field["name"] in path[0]]
        return self._types_at(inner, path[1:])

    def _prepare(self, schema: Any) -> None:
        if isinstance(schema, list):
            for branch in schema:
                self._prepare(branch)
        elif isinstance(schema, dict):
            logical.mark(schema, for_sql=self._for_sql, is_tabular=self._is_tabular)
            self._prepare([schema.get("items"), schema.get("values")])
            for field in schema.get("fields", ()):
                self._prepare(field["type"])
                if not self._defaults:
                    field.pop("default", None)

    def _survey(self, schema: Any) -> bool:
        """Notes recursion, and says whether a value of this type takes no bytes."""
        if isinstance(schema, str):
            if schema not in self._named:
                return schema == "null"
            schema = self._named[schema]
        if isinstance(schema, list):
            for branch in schema:
                self._survey(branch)
        elif "fields" in schema:
            name = schema["name"]
            if name not in self._is_empty:
                self._is_empty[name] = None
                fields = [self._survey(field["type"]) for field in schema["fields"]]
                self._is_empty[name] = all(fields)
            self.recurses |= self._is_empty[name] is None
            return bool(self._is_empty[name])
        elif schema["type"] == "array":
            # A few bytes could then claim 2**60 items.
            if self._survey(schema["items"]):
                raise ValueError("its schema has an array of items that take no bytes")
        elif schema["type"] == "map":
            self._survey(schema["values"])
        else:
            return bool(schema["type"] == "null" or schema.get("size") == 0)
        return False
