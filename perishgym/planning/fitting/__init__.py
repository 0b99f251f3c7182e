"""The fitted model: demand by weekday, and the life left on arrival."""
