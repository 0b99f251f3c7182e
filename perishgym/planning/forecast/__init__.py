"""Forecasts of demand, each made from earlier days only."""
