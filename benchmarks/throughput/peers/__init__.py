"""The other readers. Each runs in its own process, and speaks as `serving` describes."""
