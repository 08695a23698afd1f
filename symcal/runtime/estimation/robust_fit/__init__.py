"""The default method: a fit that bad rows, large errors and a wrong sigma do not mislead."""
