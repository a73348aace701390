"""The model of the bias that lab results correct."""
