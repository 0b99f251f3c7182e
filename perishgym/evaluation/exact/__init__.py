"""The exact value of a policy without memory, and where it loses against the optimum."""
