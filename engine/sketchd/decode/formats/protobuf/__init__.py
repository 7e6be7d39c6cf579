"""Protobuf, with schemas from a file or from a registry."""

from sketchd.decode.formats.protobuf.loader import check, protobuf_loader

__all__ = ["check", "protobuf_loader"]
