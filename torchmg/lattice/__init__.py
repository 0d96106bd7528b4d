"""Geometry, gauge groups and gauge fields."""
