"""What is wrong with a set of readings or with the fit to them, and so the verdict."""
