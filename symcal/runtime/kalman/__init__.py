"""The Kalman filter, on a live robot or over whole tables."""

from symcal.runtime import legacy

__getattr__ = legacy.names_of(__name__)
