"""One module for each plugin, whose `cases()` yields what it is calibrated on."""
