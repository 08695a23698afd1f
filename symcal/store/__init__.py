"""Where compiled robots are kept: packages, the cache, and the memory of their results."""
