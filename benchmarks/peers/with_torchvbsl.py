"""torchvbsl's default fit, its synthetic likelihoods and its toad model."""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import count

import numpy as np
import torch
from calls import TOAD_THETA, best_seconds, gaussian_samples
from g_and_k import GAndK
from ladder import DRAWS, Rung, Stopwatch, climb, over_seeds, score

import torchvbsl
from torchvbsl import models
from torchvbsl.likelihoods import plug_in_log_likelihood, unbiased_log_likelihood

FIRST_RUNG, GROWTH = 250, 2**0.5
"""In simulations."""

torch.set_num_threads(1)
warnings.simplefilter("ignore", torchvbsl.InferenceWarning)


def posterior(returns: list, reference: dict, seeds: int, ladder_seeds: int) -> dict:
    problem = GAndK(returns)
    sd = torch.from_numpy(problem.prior_sd)
    plain = models.Model(
        lambda theta: problem.simulate(theta.numpy()),
        torch.distributions.Normal(0 * sd, sd),
        problem.observed,
    )
    built_in = models.GAndK().build({f"series_{i}": np.array(series) for i, series in enumerate(returns)})

    def fit(model: models.Model, seed: int, budget: int | None = None) -> Rung:
        watch = Stopwatch(problem)
        with watch.running():
            result = torchvbsl.fit(**vars(model), seed=seed, max_simulations=budget, progress=False)
        label = f"at most {budget:,}" if budget else "stops by itself"
        if model is built_in:
            return Rung(label, _draws(result), result.num_simulations, watch.seconds, None)
        return watch.rung(label, _draws(result), result.num_simulations)

    def by_itself(model: models.Model) -> dict:
        return over_seeds([score(fit(model, seed), seed, reference) for seed in range(seeds)])

    def budgets(seed: int) -> Iterator[Rung]:
        return (fit(plain, seed, int(round(FIRST_RUNG * GROWTH**height, -1))) for height in count())

    # These two fits, off the clock, import Lightning and load the kernel. The first also tunes ELFI's chain.
    unconstrained = _draws(torchvbsl.fit(**vars(plain), seed=seeds, progress=False))
    fit(built_in, seeds, FIRST_RUNG)
    default = by_itself(plain)
    return {
        "default": default,
        "kernel": by_itself(built_in),
        "ladder": climb(budgets, ladder_seeds, reference, limit=default["seconds"]),
        "start": {"mean": unconstrained.mean(0).tolist(), "covariance": np.cov(unconstrained.T).tolist()},
    }


def _draws(result: torchvbsl.Posterior) -> np.ndarray:
    torch.manual_seed(0)
    return result.sample((DRAWS,)).numpy()


def likelihood(batch: int, size: int, dim: int) -> dict:
    samples, observed = map(torch.from_numpy, gaussian_samples(batch, size, dim))
    calls = {
        "plug_in": partial(plug_in_log_likelihood, samples, observed),
        "unbiased": partial(unbiased_log_likelihood, samples, observed),
        "product": lambda: samples.mT @ samples,
    }
    seconds = {name: total / batch for name, total in best_seconds(calls).items()}
    return {"values": calls["plug_in"]().tolist(), **seconds}


def toad() -> dict:
    theta = torch.tensor(TOAD_THETA, dtype=torch.float64).repeat(256, 1)
    kernel, plain = models.Toad().build(), models.Toad(kernel=False).build()
    kernel.simulator(theta)
    calls = {
        "kernel": lambda: kernel.simulator(theta),
        "torch": lambda: plain.summary(plain.simulator(theta)),
    }
    return {name: total / len(theta) for name, total in best_seconds(calls, rounds=3).items()}
