"""The optimal order table of the fitted model."""
