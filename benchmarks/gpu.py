"""A GPU beside the best CPU path, in wall time. Exits with 1 if VBSL misses its goal or two fits differ."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import torch

import torchvbsl
from torchvbsl.models import MODELS, Model, exchange_rate_returns

VBSL_GOAL = 30
THREE_CURRENCIES = exchange_rate_returns(["USD", "JPY", "EUR"])


def timed(work: Callable[[], object]) -> tuple[float, object]:
    torch.cuda.synchronize()
    started = time.perf_counter()
    result = work()
    torch.cuda.synchronize()
    return time.perf_counter() - started, result


def rows_a_second(model: Model, theta: torch.Tensor, seconds: float) -> float:
    """The best rate of growing batches, until a call takes `seconds` and gains little, or memory is full."""

    def call(rows: int) -> object:
        data = model.simulator(theta.repeat(rows, 1))
        return data if model.summary is None else model.summary(data)

    call(2)  # compiles
    rows, best = 16, 0.0
    while rows <= min(2**22, 2**28 // torch.as_tensor(model.observed).numel()):
        try:
            taken = timed(partial(call, rows))[0]
        except torch.OutOfMemoryError:
            break
        gain, best, rows = rows / taken / max(best, 1e-9), max(best, rows / taken), 4 * rows
        if taken > seconds and gain < 2:
            break
    return best


def simulators(seconds: float) -> None:
    print("| Simulator and summaries | Rows a second, one core | GPU | Ratio |\n|---|---|---|---|")
    for name, settings in MODELS.items():
        if not hasattr(settings, "kernel"):  # its solver runs on the CPU alone
            continue
        data = THREE_CURRENCIES if name == "g_and_k" else None
        on_cpu, on_gpu = (settings().build(data, device) for device in ("cpu", "cuda"))
        prior = torchvbsl.fit(None, on_cpu.prior, [0.0], simulations=torchvbsl.Simulations(), progress=False)
        theta = prior.sample(1001).median(0, keepdim=True).values
        cpu, gpu = rows_a_second(on_cpu, theta, seconds), rows_a_second(on_gpu, theta.cuda(), seconds)
        print(f"| `{name}` | {cpu:,.0f} | {gpu:,.0f} | {gpu / cpu:.1f} |", flush=True)


def compare(label: str, name: str, data: object, warm_up: dict, **settings: object) -> tuple[float, bool]:
    """How many times faster the fit is on the GPU, and whether both posteriors agree."""
    runs = []
    for device in ("cpu", "cuda"):
        model = MODELS[name]().build(data, device)
        fit = partial(torchvbsl.fit, **vars(model), device=device, seed=0, progress=False)
        fit(**settings | warm_up)
        runs.append(timed(partial(fit, **settings)))
    (cpu_seconds, cpu), (gpu_seconds, gpu) = runs
    shift = float(((gpu.mean - cpu.mean) / cpu.stddev).abs().max())
    spread = float((gpu.stddev / cpu.stddev - 1).abs().max())
    ratio = cpu_seconds / gpu_seconds
    print(f"| {label} | {cpu_seconds:.1f} | {gpu_seconds:.1f} | {ratio:.1f} | {shift:.2f} sd, {spread:.0%} |")
    return ratio, shift < 0.25 and spread < 0.15


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=500, help="VBSL's draws, and its simulations a draw")
    parser.add_argument("--iterations", type=int, default=16, help="VBSL's, from the default method's answer")
    parser.add_argument("--budget", type=int, default=5000, help="of the fit with a neural emulator")
    parser.add_argument("--seconds", type=float, default=0.5, help="the longest call of a simulator, roughly")
    options = parser.parse_args()
    if not torch.cuda.is_available():
        print("This torch sees no GPU, so nothing was measured.")
        return 0
    torch.set_num_threads(1)  # the kernels follow it
    warnings.simplefilter("ignore", torchvbsl.InferenceWarning)
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}\n")
    simulators(options.seconds)

    start = torchvbsl.fit(**vars(MODELS["g_and_k"]().build(THREE_CURRENCIES)), seed=1, progress=False)
    print("\n| Fit | Seconds, one core | GPU | Ratio | Largest gaps: mean, sd |\n|---|---|---|---|---|")
    ratio, same = compare(
        f"VBSL, three currencies, S = N = {options.size}",
        "g_and_k",
        THREE_CURRENCIES,
        {"method": torchvbsl.VBSL(draws=8, simulations_per_draw=20, iterations=1)},
        method=torchvbsl.VBSL(options.size, options.size, iterations=options.iterations),
        start=start,
    )
    _, same_too = compare(
        "`auto` with a neural emulator, one currency",
        "g_and_k",
        None,
        {"method": "auto", "max_simulations": 200},
        method=torchvbsl.Auto(emulator="neural"),
        max_simulations=options.budget,
    )
    print(f"\nVBSL's goal is {VBSL_GOAL} times one core, with the same posterior.")
    return int(not (ratio >= VBSL_GOAL and same and same_too))


if __name__ == "__main__":
    sys.exit(main())
