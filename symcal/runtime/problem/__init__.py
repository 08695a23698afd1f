"""The least-squares problem: parameter blocks, observations, noise, and its solver."""

from symcal.runtime import legacy

__getattr__ = legacy.names_of(__name__)
