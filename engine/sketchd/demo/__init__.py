"""`sketchd demo`: generated traffic through Kafka, with estimates beside the exact answers."""

from sketchd.demo.show import run_demo

__all__ = ["run_demo"]
