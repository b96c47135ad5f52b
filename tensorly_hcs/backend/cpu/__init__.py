"""Tuned kernels on NumPy arrays. Numba is loaded when a compiled one is first needed."""
