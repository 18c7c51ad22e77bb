"""Do these plants grow steadily, or level off? Two models are compared on the same summaries.

python examples/model_choice.py
"""

import numpy as np
from scipy import stats

import torchvbsl

WEEKS = np.array([1, 2, 4, 8])
observed = {"height": [[2.9, 5.1, 9.3, 12.4], [3.8, 6.3, 8.1, 13.6], [2.6, 5.5, 9.6, 12.2]]}  # three plants


def steady(theta, rng):
    return {"height": rng.normal(theta["rate"] * WEEKS, 1.5, size=(3, 4))}


def levelling(theta, rng):
    size = theta["limit"] * -np.expm1(-theta["rate"] * WEEKS / theta["limit"])
    return {"height": rng.normal(size, 1.5, size=(3, 4))}


def weekly_means(plants):
    return {f"week {week}": mean for week, mean in zip(WEEKS, np.mean(plants["height"], 0), strict=True)}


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
