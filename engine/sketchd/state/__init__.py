"""What the engine keeps in memory for each sketch: its panes, its offsets and its counts."""
