"""One thread for each sketch, which owns its state."""
