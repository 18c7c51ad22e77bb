"""ELFI's BSL, its synthetic likelihood and its toad model."""

from collections.abc import Iterator
from functools import partial
from itertools import count

import elfi
import numpy as np
from calls import TOAD_THETA, best_seconds, gaussian_samples
from elfi.examples import toad as toad_example
from elfi.methods.bsl.pdf_methods import gaussian_syn_likelihood
from elfi.methods.bsl.pre_sample_methods import log_SL_stdev
from g_and_k import GAndK
from ladder import Rung, Stopwatch, climb

FIRST_RUNG, GROWTH = 250, 1.25
"""In steps of the chain."""


def posterior(
    returns: list, reference: dict, seeds: int, limit: float, sizes: list[int], start: dict
) -> dict:
    """The quickest result among `sizes`, the simulations a step. `start` holds the posterior's moments."""
    problem = GAndK(returns)
    model = _model(problem)
    results = []
    for size in sizes:
        noise = log_SL_stdev(model, start["mean"], size, "summaries", _log_likelihood, M=50, seed=0).item()
        print(f"  {size} simulations a step: the log-likelihood has sd {noise:.2f}")
        results.append(climb(partial(_chain, problem, model, size, start), seeds, reference, limit))
        if results[-1]["accurate"] == seeds:
            limit = min(limit, results[-1]["seconds"])
    accurate = [result for result in results if result["accurate"] == seeds]
    if accurate:
        return min(accurate, key=lambda result: result["seconds"])
    return min(results, key=lambda result: result["mean_error"])


def _log_likelihood(sample: np.ndarray, observed: np.ndarray) -> float:
    return gaussian_syn_likelihood(sample, observed).item()


def _model(problem: GAndK) -> elfi.ElfiModel:
    def simulate(*columns: np.ndarray, batch_size: int, random_state: np.random.RandomState) -> np.ndarray:
        unconstrained = np.broadcast_to(np.column_stack(columns), (batch_size, len(columns)))
        return problem.simulate(unconstrained, random_state)

    model = elfi.ElfiModel()
    # ELFI orders the parameters by name.
    priors = [
        elfi.Prior("norm", 0, sd, model=model, name=f"p{i:02}") for i, sd in enumerate(problem.prior_sd)
    ]
    elfi.Simulator(simulate, *priors, observed=problem.observed[None], name="summaries")
    return model


def _chain(problem: GAndK, model: elfi.ElfiModel, size: int, start: dict, seed: int) -> Iterator[Rung]:
    """One chain, lengthened at each rung. It starts at the posterior mean, so no step is discarded."""
    watch = Stopwatch(problem)
    chain = np.array([start["mean"]])
    proposal = 2.38**2 / chain.shape[1] * np.array(start["covariance"])
    simulations = 0
    for height in count():
        steps = round(FIRST_RUNG * GROWTH**height)
        with watch.running():
            sampler = elfi.BSL(model, size, feature_names="summaries", seed=1000 * seed + height + 1)
            more = sampler.sample(steps - len(chain) + 1, proposal, params0=chain[-1], bar=False)
        chain = np.concatenate([chain, more.samples_array[1:]])
        simulations += more.n_sim
        yield watch.rung(f"{steps:,} steps of {size}", chain, simulations)


def likelihood(batch: int, size: int, dim: int) -> dict:
    """ELFI takes one sample a call."""
    samples, observed = gaussian_samples(batch, size, dim)

    def estimate() -> list[float]:
        return [_log_likelihood(sample, observed) for sample in samples]

    return {"values": estimate(), "plug_in": best_seconds({"all": estimate})["all"] / batch}


def toad() -> dict:
    rng = np.random.RandomState(0)

    def simulate(batch: int) -> list[np.ndarray]:
        positions = toad_example.toad(*TOAD_THETA, batch_size=batch, random_state=rng)
        return [toad_example.compute_summaries(positions, lag) for lag in (1, 2, 4, 8)]

    seconds = best_seconds({batch: partial(simulate, batch) for batch in (16, 64, 256)}, rounds=3)
    return {"numpy": min(total / batch for batch, total in seconds.items())}
