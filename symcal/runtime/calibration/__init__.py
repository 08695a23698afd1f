"""The calibrated model, and the record of the fit that made it."""

from symcal.runtime import legacy

__getattr__ = legacy.names_of(__name__)
