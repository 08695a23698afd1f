"""Users' files in, results out. Knows the runtime, but not the compiler."""
