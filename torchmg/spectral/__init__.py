"""The lowest modes of an operator, and solutions at several masses."""
