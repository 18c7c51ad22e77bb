"""`fit_many` beside separate fits, on data sets simulated around a real posterior or from the prior.

python benchmarks/many.py influenza --count 100 --separate 5

Separate fits are dear, so only some of the data sets get one, and their cost is scaled up. The gap is the
root mean square of the differences between the two fits' means in sds, and so holds the errors of both.
"""

import argparse
import time
import warnings
from collections import Counter

import problems
import torch

import torchvbsl


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("name", choices=["g_and_k_1", "influenza"])
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--separate", type=int, default=5)
    parser.add_argument("--spread", type=float, default=3.0, help="of the true values, in posterior sds")
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchvbsl.InferenceWarning)
    problem = problems.load(options.name)
    model, real = problem.model, problem.fit(seed=0, max_simulations=2000)
    settings = {
        "summary": model.summary,
        "progress": False,
        "max_simulations": problems.BUDGETS[options.name],
    }
    torch.manual_seed(0)
    truths = real.mean + options.spread * (real.sample(options.count) - real.mean)
    data_sets = list(model.simulator(truths))

    started = time.process_time()
    shared = torchvbsl.fit_many(model.simulator, model.prior, data_sets, seed=0, **settings)
    seconds, started, share = (
        time.process_time() - started,
        time.process_time(),
        options.separate / options.count,
    )
    pairs = [
        (shared[-1 - n], torchvbsl.fit(model.simulator, model.prior, data_sets[-1 - n], seed=n, **settings))
        for n in range(options.separate)
    ]
    alone = (time.process_time() - started) / share, sum(own.num_simulations for _, own in pairs) / share
    gaps = torch.stack(
        [torch.stack([(a.mean - b.mean) / b.stddev, (a.stddev / b.stddev).log()]) for a, b in pairs]
    )
    simulations, (of_means, of_sds) = (
        sum(one.num_simulations for one in shared),
        gaps.square().mean((0, 2)).sqrt(),
    )
    print(f"Simulations: {simulations:,}, {simulations / alone[1]:.2f} of the separate fits'")
    print(f"CPU: {seconds:.0f} s, {seconds / alone[0]:.2f} of theirs")
    print(f"Gap: {of_means:.2f} sd in the means, and {of_sds:.0%} in the sds")
    print(f"Grades: {dict(Counter(one.grade for one in shared))}; alone: {[own.grade for _, own in pairs]}")
    print(f"From the estimator: {sum('amortized' in one.details for one in shared)} of {options.count}")


if __name__ == "__main__":
    main()
