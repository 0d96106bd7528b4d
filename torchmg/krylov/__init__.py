"""Iterations over any callable on vectors `(sites, components, batch)`."""
