"""The built-in sketches. They use only the public API, as any other plugin does."""
