"""Generated messages, shaped like those of real producers."""
