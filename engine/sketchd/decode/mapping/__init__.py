"""The last stage: from typed columns to updates."""
