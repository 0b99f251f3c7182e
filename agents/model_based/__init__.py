"""Learners that need more of the model than episodes."""
