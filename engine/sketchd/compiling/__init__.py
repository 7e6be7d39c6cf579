"""When kernels are compiled: on first use, in the background, ahead of time, or not at all."""
