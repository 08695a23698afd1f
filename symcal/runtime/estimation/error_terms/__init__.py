"""Choosing joint-space errors by the evidence for them."""
