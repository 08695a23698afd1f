"""Simulated studies on the built-in robots: the demo, and the two publications repeated."""
