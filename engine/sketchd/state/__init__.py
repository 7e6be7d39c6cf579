"""A sketch's state with the offsets that it covers, and the snapshots that keep it."""
