"""How often each method's promise fails, over many seeds. `make calibrate` runs it."""
