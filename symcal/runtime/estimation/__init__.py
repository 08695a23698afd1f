"""From a problem to a validated fit."""
