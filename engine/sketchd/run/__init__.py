"""The running engine: reading, feeding the sketches, reporting and saving."""
