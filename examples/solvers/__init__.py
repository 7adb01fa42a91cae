"""Simulators and the Kriging baseline for the paper's experiments. Not part of the library."""
