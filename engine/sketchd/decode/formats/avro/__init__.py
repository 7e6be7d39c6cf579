"""Avro, with schemas from a file or from a registry."""

from sketchd.decode.formats.avro.loader import avro_loader, check

__all__ = ["avro_loader", "check"]
