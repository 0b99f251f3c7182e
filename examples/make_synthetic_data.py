"""Writes the two synthetic samples into the current folder. No real site's data is in them."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import softmax

generator = np.random.default_rng(0)

days = pd.date_range("2024-01-01", periods=420)
mean, size = np.array([5, 6, 6, 7, 9, 11, 3])[days.day_of_week], 8
units = generator.negative_binomial(size, size / (size + mean))
with Path("synthetic_demand.csv").open("w", newline="") as file:
    file.write("Synthetic daily demand (generated; not real data)\n")
    pd.DataFrame({"date": days, "units": units}).to_csv(file, index=False)

rows = [
    (order, days_left, count)
    for order in generator.integers(3, 16, size=60)
    for days_left, count in enumerate(
        generator.multinomial(order, softmax([0, 1 - 0.1 * order, 0.5 - 0.05 * order])), 1
    )
    if count
]
with Path("synthetic_deliveries.csv").open("w", newline="") as file:
    file.write("Synthetic deliveries (generated; not real data)\n")
    pd.DataFrame(rows, columns=["order_size", "days_left", "units"]).to_csv(file, index=False)
