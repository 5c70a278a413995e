"""Four threads compute columns through large temporary arrays, and group and join the tables."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd


def report(seed: int) -> float:
    rows = 150_000 + 70_000 * (seed % 5)
    choices = np.random.default_rng(seed)
    table = pd.DataFrame({"shop": choices.integers(0, 5000, rows), "price": choices.random(rows)})
    for step in range(4):
        price = table["price"]
        table[f"score{step}"] = (price * step - price.mean()) ** 2 / (price + 1) + price.shift(step)
    means = table[table["price"] > 0.2].groupby("shop").mean()
    return float(table.join(means, on="shop", rsuffix="_mean").sum().sum())


with ThreadPoolExecutor(4) as pool:
    print(sum(pool.map(report, range(20))))
