"""Makes estimates from frozen sketches, and publishes them to the sinks."""
