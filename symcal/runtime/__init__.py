"""Turns kernels into a calibrator. It needs NumPy alone."""

from symcal.runtime import legacy

legacy.install_modules()
