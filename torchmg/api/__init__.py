"""The public functions. They check what the user gives, and put the lower packages together."""
