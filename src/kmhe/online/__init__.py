"""One step: the window, the sensor checks and the standard deviations."""
