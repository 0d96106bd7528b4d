"""From an operator to an untrained network: what is known of each family of operators, and the one policy."""
