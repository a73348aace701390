"""The thresholds and parity relations by which faults are found."""
