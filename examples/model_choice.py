"""Do these plants grow steadily, or level off? Two models are compared on the same summaries.

python examples/model_choice.py
"""

import numpy as np
import pandas as pd
from scipy import stats

import torchvbsl

WEEKS = np.repeat([1, 2, 4, 8], 3)
heights = [2.9, 3.8, 2.6, 5.1, 6.3, 5.5, 9.3, 8.1, 9.6, 12.4, 13.6, 12.2]
observed = pd.DataFrame({"week": WEEKS, "height": heights})


def steady(theta, rng):
    return pd.DataFrame({"week": WEEKS, "height": rng.normal(theta["rate"] * WEEKS, 1.5)})


def levelling(theta, rng):
    size = theta["limit"] * -np.expm1(-theta["rate"] * WEEKS / theta["limit"])
    return pd.DataFrame({"week": WEEKS, "height": rng.normal(size, 1.5)})


def weekly_means(plants):
    return plants.groupby("week")["height"].mean()


models = {
    "steady": (steady, {"rate": stats.uniform(0, 6)}),
    "levelling": (levelling, {"rate": stats.uniform(0, 6), "limit": stats.uniform(5, 35)}),
}
summary = torchvbsl.per_dataset(weekly_means)
posteriors = {
    name: torchvbsl.fit(torchvbsl.per_draw(simulate), prior, observed, summary=summary, named=True, seed=0)
    for name, (simulate, prior) in models.items()
}
table = torchvbsl.compare(posteriors)
print(table)
