"""Snapshots: taking them, storing them, recovering from them, and adding them."""
