"""Which days of a history were closed, and which figures are in doubt."""
