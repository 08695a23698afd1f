"""The compiled built-in robots. `python -m symcal.robots` writes every folder here."""
