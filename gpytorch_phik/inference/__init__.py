"""Conditioning on readings, and the only code that relies on GPyTorch's internals."""
