"""One task of the array: `python task.py PROPOSALS TASK TASKS` prints its share of the rows as CSV.

It needs nothing from torchvbsl, and could be written in any language.
"""

import csv
import math
import random
import sys


def census(growth, capacity):
    """Noisy counts of a population that grows logistically from 5."""
    sizes = [capacity / (1 + (capacity / 5 - 1) * math.exp(-growth * day)) for day in (3, 6, 9, 12)]
    return [size * random.lognormvariate(0, 0.1) for size in sizes]


proposals, task, tasks = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
with open(proposals, newline="") as file:
    rows = list(csv.DictReader(file))[task::tasks]
writer = csv.writer(sys.stdout)
writer.writerow(["growth", "capacity", "day_3", "day_6", "day_9", "day_12"])
for row in rows:
    random.seed(str(row))
    writer.writerow([row["growth"], row["capacity"], *census(float(row["growth"]), float(row["capacity"]))])
