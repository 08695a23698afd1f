"""lower -> differentiate -> optimise -> emit -> build.

Only lowering and the closed forms import SymPy, and only `rendering` imports Jinja.
"""
