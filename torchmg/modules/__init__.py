"""The base class of all modules here, the values that they derive from their weights, and their `state_dict`s."""
