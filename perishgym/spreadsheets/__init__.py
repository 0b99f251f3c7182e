"""Reads tables as people save them. pandas parses; this package finds out how to call it."""
