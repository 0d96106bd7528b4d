"""Matrices whose rows are divided among ranks."""
