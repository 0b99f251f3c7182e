"""Ordering rules with a few parameters, and the search that tunes them."""
