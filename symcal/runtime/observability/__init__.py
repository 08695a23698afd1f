"""What a measurement can identify, and the error that remains."""
