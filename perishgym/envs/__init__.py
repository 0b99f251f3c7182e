"""Gymnasium, gymnax and PettingZoo adapters over the same models."""
