"""Supervised training with Lightning. Only `options` can be imported without it."""
