"""A posterior that assumes neither Gaussian summaries nor an emulator, to judge between those two.

python benchmarks/independent_abc.py toad --data FOLDER

Semi-automatic ABC (Fearnhead and Prangle, 2012), with scikit-learn's network on a quarter of the rows. The
rest are accepted by their distance in its predictions. Their θ is uniform over the reference's ±5 sd, so this
suits a prior that is flat there.
"""

import argparse

import problems
import torch
from sklearn.neural_network import MLPRegressor
from sklearn.preprocessing import QuantileTransformer

from torchvbsl.priors.prior import Prior


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("name")
    parser.add_argument("--simulations", type=int, default=800_000)
    problems.add_sources(parser)
    options = parser.parse_args()
    torch.manual_seed(0)
    problem = problems.load(options.name, 0, options.data, options.sbibm)
    model, mean, sd = problem.model, problem.mean, problem.sd
    theta = mean + sd * (10 * torch.rand(options.simulations, len(mean), dtype=torch.float64) - 5)
    theta = theta[Prior(model.prior).map.contains(theta)]
    summaries = torch.cat([model.simulator(part) for part in theta.split(10_000)])
    valid = summaries.isfinite().all(1)
    z, summaries = ((theta - mean) / sd)[valid], torch.cat([summaries[valid], model.observed[None]])
    features = QuantileTransformer(output_distribution="normal", random_state=0).fit_transform(summaries)
    taught = len(z) // 4
    network = MLPRegressor(
        hidden_layer_sizes=(100, 100), early_stopping=True, n_iter_no_change=3, random_state=0
    )
    network.fit(features[:taught].astype("f4"), z[:taught].float().numpy())
    predicted = torch.from_numpy(network.predict(features[taught:].astype("f4"))).double()
    order = (predicted[:-1] - predicted[-1]).norm(dim=1).argsort()
    fit = problem.fit(seed=0, max_simulations=problems.BUDGETS[options.name])
    rows = {"Gaussian reference": (mean, sd), "auto": (fit.mean, fit.stddev)}
    for count in (500, 2000):
        kept = order[:count]
        adjusted = z[taught:][kept] - predicted[kept] + predicted[-1]
        rows[f"ABC, nearest {count}"] = mean + sd * adjusted.mean(0), sd * adjusted.std(0)
    for label, moments in rows.items():
        print(f"| {label} |", " | ".join(f"{m:.4g} ± {s:.3g}" for m, s in zip(*moments, strict=True)), "|")


if __name__ == "__main__":
    main()
