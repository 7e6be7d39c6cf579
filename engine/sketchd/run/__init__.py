"""The running engine. docs/architecture.md shows its threads, and what each one owns."""
