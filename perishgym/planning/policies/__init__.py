"""The ordering policies: from a forecast and the stock by age to an order."""
