"""What `plan`, `plugins` and `snapshot show` say: as data, and as facts for a table."""
