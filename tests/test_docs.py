"""Runs every Python sample in the manual, a page at a time, and checks its links."""

import re
import warnings
from pathlib import Path

import arviz
import pytest
import torch
from torch.distributions import Normal

import torchvbsl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def simulator(theta):
    return theta + 0.5 * torch.randn_like(theta)


def givens():
    """What the samples take for granted."""
    prior, observed = {"a": Normal(0.0, 1.0), "b": Normal(0.0, 1.0)}, torch.tensor([0.4, -0.3])
    return {
        **{"torchvbsl": torchvbsl, "torch": torch, "arviz": arviz, "dim": 2, "summary": lambda x: x},
        **{"simulator": simulator, "prior": prior, "observed": observed, "data": observed},
        "posterior": torchvbsl.fit(simulator, prior, observed, seed=0, progress=False),
        "log_joint": lambda theta: -0.5 * (theta - 1).square().sum(-1),
        "particle_filter": lambda theta: Normal(theta, 0.5).log_prob(observed).sum(1),
    }


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_samples_run(page, tmp_path, monkeypatch):
    fit, diagnose = torchvbsl.fit, torchvbsl.diagnose

    def small_fit(*arguments, **settings):
        posterior = fit(*arguments, **{"max_simulations": 20_000} | settings | {"progress": False})
        assert posterior.mean.isfinite().all()
        return posterior

    def small_diagnosis(*arguments, calibration=0, **settings):
        return diagnose(*arguments, **settings | {"calibration": min(calibration, 20), "progress": False})

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(torchvbsl, "fit", small_fit, raising=False)
    monkeypatch.setattr(torchvbsl, "diagnose", small_diagnosis, raising=False)
    torch.manual_seed(0)
    namespace = givens() | {"__name__": __name__}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchvbsl.InferenceWarning)
        for sample in blocks(page, "python"):
            exec(compile(sample, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_and_scripts_exist(page):
    text = page.read_text(encoding="utf-8")
    prose = re.sub(r"^```.*?^```", "", text, flags=re.M | re.S)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", h).lower().replace(" ", "-") for h in headings], anchor
    for script in re.findall(r"python ((?:benchmarks|examples)/\S+\.py)", text):
        assert (ROOT / script).exists(), script
