"""Which coarse points and supports, and their starting weights."""
