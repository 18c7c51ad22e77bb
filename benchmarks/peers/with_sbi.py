"""sbi's sequential NPE and NLE, set up as in its tutorial on multi-round inference."""

import contextlib
import io
import runpy
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import torch
from g_and_k import GAndK
from ladder import DRAWS, Rung, Stopwatch, climb
from sbi.inference import NLE, NPE, simulate_for_sbi
from sbi.utils import BoxUniform
from sbi.utils.user_input_checks import process_prior, process_simulator

SIMULATIONS_A_ROUND = 500


def posterior(returns: list, reference: dict, seeds: int, limit: float) -> dict:
    torch.set_num_threads(1)
    problem = GAndK(returns)
    # sbi writes its logs to the working directory.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        warm_up = _rounds(problem, 0, simulations=50, max_num_epochs=1)
        with warnings.catch_warnings(action="ignore"):
            next(warm_up), next(warm_up)
        return climb(partial(_rounds, problem), seeds, reference, limit)


def sequential(task: str, method: str, observed: list, limit: float) -> dict:
    """Ten rounds of 1,000 on sbi's defaults. The time leaves out the final draws."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    tasks = runpy.run_path(str(Path(__file__).resolve().parents[2] / "torchvbsl/models/public/torch_only.py"))
    size, bound = tasks["BOXES"][task]
    prior = proposal = BoxUniform(-bound * torch.ones(size), bound * torch.ones(size))
    started, simulations = time.process_time(), 0
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        inference = {"NPE": NPE, "NLE": NLE}[method](prior, show_progress_bars=False)
        while simulations < 10_000 and time.process_time() - started < limit:
            theta = proposal.sample((1000,), **{} if proposal is prior else {"show_progress_bars": False})
            drawn_from = {"proposal": proposal} if method == "NPE" else {}
            estimator = inference.append_simulations(theta, tasks[task](theta), **drawn_from).train()
            proposal = inference.build_posterior(estimator).set_default_x(torch.tensor(observed))
            simulations += len(theta)
        seconds = time.process_time() - started
        draws = proposal.sample((2000,), show_progress_bars=False)
    return {"simulations": simulations, "seconds": seconds, "draws": draws.tolist()}


def _rounds(problem: GAndK, seed: int, simulations: int = SIMULATIONS_A_ROUND, **training) -> Iterator[Rung]:
    watch = Stopwatch(problem)
    sd = torch.tensor(problem.prior_sd, dtype=torch.float32)
    observed = torch.tensor(problem.observed, dtype=torch.float32)
    prior, _, _ = process_prior(torch.distributions.MultivariateNormal(0 * sd, scale_tril=sd.diag()))
    simulator = process_simulator(lambda theta: problem.simulate(np.asarray(theta)), prior, False)
    inference, proposal = NPE(prior, show_progress_bars=False), prior
    for number in count(1):
        # The seeds take turns with the global generators.
        torch.manual_seed(1000 * seed + number)
        np.random.seed(1000 * seed + number)
        with watch.running(), contextlib.redirect_stdout(io.StringIO()):
            theta, x = simulate_for_sbi(
                simulator, proposal, simulations, simulation_batch_size=simulations, show_progress_bar=False
            )
            estimator = inference.append_simulations(theta, x, proposal=proposal).train(**training)
            proposal = inference.build_posterior(estimator).set_default_x(observed)
        draws = proposal.sample((DRAWS,), show_progress_bars=False).numpy()
        yield watch.rung(f"{number} rounds of {simulations}", draws, number * simulations)
