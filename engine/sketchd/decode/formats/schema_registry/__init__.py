"""Finds the schema that a message names, in Confluent's registry or Apicurio's."""

from sketchd.decode.formats.schema_registry.client import Schema
from sketchd.decode.formats.schema_registry.ids import SchemaId, from_headers, from_prefix
from sketchd.decode.formats.schema_registry.readers import SchemaReaders

__all__ = ["Schema", "SchemaId", "SchemaReaders", "from_headers", "from_prefix"]
