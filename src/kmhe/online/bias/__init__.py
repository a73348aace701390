"""The correction of the estimates' bias with lab results."""
