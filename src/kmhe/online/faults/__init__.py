"""Fault detection and isolation at each step."""
