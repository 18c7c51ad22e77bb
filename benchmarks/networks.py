"""`Bayesian(net)`, untuned, beside IVON and AdamW, each tuned on a validation split.

pip install ivon-opt
python benchmarks/networks.py [digits] [cancer] [diabetes] [--seeds N]

The figure is the test NLL of the predictive mean over 64 draws, after 100 epochs in batches of 64.
"""

import argparse
import math
import time
from itertools import product
from statistics import mean

import ivon
import torch
from sklearn import datasets
from torch import nn
from torch.distributions import Categorical, Normal

from torchvbsl.families import Bayesian
from torchvbsl.optim import AdaptiveNaturalGradient

EPOCHS, BATCH, DRAWS = 100, 64, 64
DATA = {
    "digits": (datasets.load_digits, 10),
    "cancer": (datasets.load_breast_cancer, 2),
    "diabetes": (datasets.load_diabetes, 2),
}
"""With the network's number of outputs. For the regression they are a mean and a log sd."""


def splits(name, seed):
    """60% to train, 15% to validate, 25% to test."""
    x, y = (torch.tensor(values) for values in DATA[name][0](return_X_y=True))
    x = (x / 16 if name == "digits" else (x - x.mean(0)) / x.std(0)).float()
    y = ((y - y.mean()) / y.std()).float() if y.is_floating_point() else y
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
    return [(x[rows], y[rows]) for rows in order.tensor_split([len(x) * 12 // 20, len(x) * 15 // 20])]


def log_prob(output, y):
    if y.is_floating_point():
        return Normal(output[..., 0], output[..., 1].exp(), validate_args=False).log_prob(y)
    return Categorical(logits=output, validate_args=False).log_prob(y)


def ours(net, size, steps):
    model = Bayesian(net)
    optimizer = AdaptiveNaturalGradient(model)

    def step(x, y):
        optimizer.zero_grad()
        (model.kl() - size * log_prob(model(x), y).mean()).backward()
        optimizer.step()

    return step, lambda x: model(x, draws=DRAWS)


def with_ivon(net, size, steps, lr, decay):
    optimizer = ivon.IVON(net.parameters(), lr, size, hess_init=0.5, weight_decay=decay)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    def step(x, y):
        with optimizer.sampled_params(train=True):
            optimizer.zero_grad()
            (-log_prob(net(x), y).mean()).backward()
        optimizer.step()
        schedule.step()

    def draw(x):
        with optimizer.sampled_params():
            return net(x)

    return step, lambda x: torch.stack([draw(x) for _ in range(DRAWS)])


def with_adamw(net, size, steps, lr, decay):
    optimizer = torch.optim.AdamW(net.parameters(), lr, weight_decay=decay)

    def step(x, y):
        optimizer.zero_grad()
        (-log_prob(net(x), y).mean()).backward()
        optimizer.step()

    return step, lambda x: net(x)[None]


def trained(name, seed, method, *settings):
    """The NLL on the validation and the test rows, and ms a step."""
    torch.manual_seed(seed)
    (x, y), *held_out = splits(name, seed)
    net = nn.Sequential(nn.Linear(x.shape[1], 50), nn.ReLU(), nn.Linear(50, DATA[name][1]))
    batches = [rows for _ in range(EPOCHS) for rows in torch.randperm(len(x)).split(BATCH)]
    (step, predict), started = method(net, len(x), len(batches), *settings), time.process_time()
    for rows in batches:
        step(x[rows], y[rows])
    milliseconds = 1e3 * (time.process_time() - started) / len(batches)
    with torch.no_grad():
        densities = [log_prob(predict(x), y).nan_to_num(-math.inf) for x, y in held_out]
    return *(math.log(len(d)) - float(d.logsumexp(0).mean()) for d in densities), milliseconds


METHODS = {
    "Bayesian": (ours, [()]),
    "IVON": (with_ivon, list(product((0.03, 0.2, 1.0), (1e-4, 1e-2)))),
    "AdamW": (with_adamw, list(product((3e-4, 3e-3), (0.01, 1.0)))),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(DATA))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    torch.set_num_threads(1)
    for name, (label, (method, grid)) in product(options.names, METHODS.items()):
        runs = [
            min(trained(name, seed, method, *settings) for settings in grid) for seed in range(options.seeds)
        ]
        scores = ", ".join(f"{run[1]:.3f}" for run in runs)
        print(
            f"{name}, {label}: {mean(r[1] for r in runs):.3f} ({scores}), {mean(r[2] for r in runs):.2f} ms",
            flush=True,
        )
