"""lower -> differentiate -> optimise -> emit -> build.

Only `lower` and the closed forms import SymPy, and only `emit` imports Jinja.
"""
