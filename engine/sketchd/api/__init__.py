"""The plugin API: what a sketch receives, what it states, and how it is found."""
