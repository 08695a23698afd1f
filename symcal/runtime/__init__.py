"""Turns kernels into a calibrator. Needs NumPy and SciPy alone."""
