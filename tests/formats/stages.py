"""The problems behind `stages_1`: checkpoints that release 1 wrote inside each stage of its default method.

`rows.json` counts, for each, the simulations paid for and the distinct ones that the checkpoint holds.
"""

from tests import small_problems
from tests.exact_models import MODELS

PROBLEMS = {
    "pooled": "saturating",
    "skewed": "cut",
    "mixture": "kinked",
    "direct": "bounded",
    "modes": "mirror",
}


def model(stage):
    return MODELS[PROBLEMS[stage]]


def fit(stage, folder, simulator=None, **settings):
    m = model(stage)
    return small_problems.fit(
        simulator or m.simulator, m.prior, m.observed, run_dir=folder, resume=True, **settings
    )
