"""Runs the manual's Python blocks and commands, on small budgets, and checks its links."""

import re
import shlex
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from torch.distributions import Normal

import torchvbsl
from torchvbsl.cli.building import build_parts
from torchvbsl.cli.main import main
from torchvbsl.cli.sweep import launch, search
from torchvbsl.cli.sweep.plan import plan_jobs
from torchvbsl.cli.values import refuse_unread_keys, resolved
from torchvbsl.posterior import report

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EMULATED_BUDGET, RESUMED_BUDGET, DIRECT_BUDGET = 140, 400, 1500


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(page):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in lines if re.match(r"torchvbsl\b", line)]


def each_page(wanted=bool):
    pages = list(filter(wanted, PAGES))
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.fixture
def fits(tmp_path, monkeypatch):
    """Lowers the budgets and saves no pictures or reports, in an empty folder. Yields the posteriors."""
    fit, fit_many, diagnose, posteriors = torchvbsl.fit, torchvbsl.fit_many, torchvbsl.diagnose, []

    def lowered(settings):
        method = settings.get("method", torchvbsl.Auto())
        emulated = isinstance(method, torchvbsl.Auto) and settings.get("likelihood") is None
        most = EMULATED_BUDGET if emulated else DIRECT_BUDGET
        if settings.get("run_dir") == "colony":  # the tutorial spends 300, and resumes
            most = max(most, RESUMED_BUDGET)
        budget = min(settings.get("max_simulations") or most, most)
        return settings | {"max_simulations": budget, "chunk_size": 4096, "progress": False}

    def small_fit(*arguments, **settings):
        posteriors.append(fit(*arguments, **lowered(settings)))
        assert posteriors[-1].mean.isfinite().all()
        return posteriors[-1]

    def small_estimator(amortize, *arguments, **settings):
        return amortize(*arguments, **settings | {"max_simulations": RESUMED_BUDGET, "progress": False})

    def small_diagnosis(*arguments, calibration=0, **settings):
        small = {"calibration": 20, "fit_settings": {"method": torchvbsl.ABC(2000, rounds=1)}}
        return diagnose(*arguments, **settings | (small if calibration else {}), chunk_size=4096)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Figure, "savefig", staticmethod(Figure(figsize=(0.1, 0.1)).savefig))
    monkeypatch.setattr(report, "write_report", lambda *_: None)
    monkeypatch.setattr(torchvbsl, "fit", small_fit, raising=False)
    monkeypatch.setattr(torchvbsl, "fit_many", lambda *a, **s: fit_many(*a, **lowered(s)), raising=False)
    monkeypatch.setattr(torchvbsl, "amortize", partial(small_estimator, torchvbsl.amortize), raising=False)
    monkeypatch.setattr(torchvbsl, "diagnose", small_diagnosis, raising=False)
    torch.manual_seed(0)
    with warnings.catch_warnings(action="ignore", category=torchvbsl.InferenceWarning):
        yield posteriors


def givens():
    """What the pages for look-up take for granted."""
    prior, observed = {"a": Normal(0.0, 1.0), "b": Normal(0.0, 1.0)}, torch.tensor([0.4, -0.3])
    model = {"simulator": lambda theta: theta + 0.5 * torch.randn_like(theta), "prior": prior}
    return {
        **{"torchvbsl": torchvbsl, "torch": torch, "dim": 2, "summary": lambda x: x, "observed": observed},
        **model,
        "posterior": torchvbsl.fit(**model, observed=observed, seed=0),
        "log_joint": lambda theta: -0.5 * (theta - 1).square().sum(-1),
        "particle_filter": lambda theta: Normal(theta, 0.5).log_prob(observed).sum(1),
    }


@each_page(lambda page: blocks(page, "python"))
def test_the_python_blocks_run(page, fits, capsys):
    stands_alone = page.name in (
        "README.md",
        "tutorial.md",
        "writing-a-model.md",
        "command-line.md",
        "groups.md",
    )
    namespace = {"__name__": __name__} | ({} if stands_alone else givens())
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    if page.name == "tutorial.md":
        printed, (refused_prior, spent_budget, *_) = capsys.readouterr().out, blocks(page, "text")
        assert refused_prior in printed and spent_budget.splitlines()[1].partition('"')[0] in printed
        assert ((fits[-1].mean - torch.tensor([0.5, 800, 0.1])).abs() < 3 * fits[-1].stddev).all()


@pytest.fixture
def files(fits):
    """What the commands name. A block with a file's name as a comment is that file."""
    page = ROOT / "docs" / "command-line.md"
    for block in blocks(page, "python") + blocks(page, "yaml"):
        name = re.search(r"^# (\S+)$", block, re.M)[1]
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(block, encoding="utf-8")
    rng = np.random.default_rng(0)
    prices = np.exp(0.007 * rng.standard_t(5, (500, 2)).cumsum(0))
    np.savetxt("rates.csv", prices, delimiter=",", header="USD,JPY", comments="")
    np.savetxt("y.csv", rng.normal(1, 2, 200), header="y", comments="")


@each_page(commands)
def test_the_commands_run_and_the_sweeps_compose(page, files, fits, monkeypatch, capsys):
    def compose_a_job(compose, shared, overrides, folder):
        config = compose(plan_jobs(compose, shared, overrides)[-1].overrides)
        refuse_unread_keys(config)
        build_parts(resolved(config))
        return 0

    def compose_a_trial(compose, shared, overrides, folder):
        lowest = [re.sub(r"interval\((.*),.*\)", r"\1", override) for override in overrides]
        return compose_a_job(compose, shared, lowest, folder)

    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(launch, "run_sweep", compose_a_job)
    monkeypatch.setattr(search, "run_search", compose_a_trial)
    for arguments in commands(page):
        assert main(arguments) == 0, (arguments, capsys.readouterr().err)


@each_page()
def test_the_links_and_scripts_exist(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"#]*)#?([^)"]*)', prose(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(path), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", h).lower().replace(" ", "-") for h in headings], anchor
    for script in re.findall(r"\b(?:benchmarks|examples)/[\w/]+\.py", text):
        assert (ROOT / script).exists(), script
    for goal in re.findall(r"(?:`|^)make ([\w-]+)", text, re.M):
        assert f"\n{goal}:" in (ROOT / "Makefile").read_text(encoding="utf-8"), goal


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)
