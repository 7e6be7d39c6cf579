"""What is folded over a sketch's final windows, so that a new window can be judged."""
