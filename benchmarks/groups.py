"""Fits of groups against their exact posteriors. Each seed has its own data, but for the eight schools.

python benchmarks/groups.py --seeds 3 eight_schools diffusion
"""

import argparse
import math
import resource
import time
import warnings

import torch
from group_models import MODELS

import torchvbsl
from torchvbsl.run.grades import PROMISES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="+", choices=list(MODELS))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchvbsl.InferenceWarning)
    print(
        "| Model | Simulations | Grade | Upper: worst median, width | Groups' own: worst median, width "
        "| Groups' own accurate | CPU s | Peak GB |\n" + "|---" * 8 + "|"
    )
    for name in options.names:
        for seed in range(options.first, options.first + options.seeds):
            model, started = MODELS[name][0](seed), time.process_time()
            posterior = torchvbsl.fit(
                **model.arguments, max_simulations=MODELS[name][1], seed=seed, progress=False
            )
            seconds, peak = (
                time.process_time() - started,
                resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
            )
            (low, middle, high), (own_low, own_middle, own_high) = (
                draws.sort(0).values[[int(level * len(draws)) for level in (0.16, 0.5, 0.84)]]
                for draws in (model.exact_draws(), posterior.reference_draws)
            )
            errors = torch.stack(
                [2 * (own_middle - middle) / (high - low), ((own_high - own_low) / (high - low)).log()]
            )
            upper, own = errors.abs().tensor_split([model.upper], 1)
            accurate = (own[0] <= PROMISES["good"].median) & (own[1] <= math.log(PROMISES["good"].width))
            worst = [f"{part[0].max():.2f}, {part[1].max().expm1():.0%}" for part in (upper, own)]
            print(
                f"| `{name}` | {posterior.num_simulations:,} | {posterior.grade} | {' | '.join(worst)} "
                f"| {accurate.double().mean():.1%} | {seconds:.0f} | {peak:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
