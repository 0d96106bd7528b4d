"""From a field to a checked solution, and its derivative."""
