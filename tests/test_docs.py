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
from tests.small_problems import OBSERVED, PRIOR, by_quadrature
from torchvbsl.cli.building import build_parts
from torchvbsl.cli.main import main
from torchvbsl.cli.sweep import launch, search
from torchvbsl.cli.sweep.plan import plan_jobs
from torchvbsl.cli.values import refuse_unread_keys, resolved
from torchvbsl.posterior import report

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EMULATED_BUDGET, RESUMED_BUDGET, DIRECT_BUDGET = 140, 400, 1500
CHECKED_BUDGET = 2000


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def assert_near(posterior, exact, means=0.5, sds=0.35):
    """Each named mean is within so many exact sds, and each sd within that share."""
    for name, (mean, sd) in exact.items():
        found = posterior.statistics()[name]
        assert abs(found["mean"] - mean) < means * sd and abs(found["sd"] / sd - 1) < sds, (
            name,
            found,
            mean,
            sd,
        )


def on_a_grid(log_density, **ranges):
    """Each name's exact mean and sd, for a log density of `[n]` values of each."""
    grid = torch.cartesian_prod(*(torch.linspace(*ends, 150).double() for ends in ranges.values()))
    grid = grid.view(len(grid), -1)
    return dict(zip(ranges, zip(*by_quadrature(grid, log_density(*grid.T)), strict=True), strict=True))


def commands(page):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in lines if re.match(r"torchvbsl\b", line)]


def each_page(wanted=bool):
    pages = list(filter(wanted, PAGES))
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.fixture
def fits(tmp_path, monkeypatch, request):
    """Lowers the budgets and saves no pictures or reports, in an empty folder. Yields the posteriors."""
    fit, fit_many, diagnose, posteriors = torchvbsl.fit, torchvbsl.fit_many, torchvbsl.diagnose, []

    def lowered(settings):
        method = settings.get("method", torchvbsl.Auto())
        emulated = isinstance(method, torchvbsl.Auto) and settings.get("likelihood") is None
        most = EMULATED_BUDGET if emulated else DIRECT_BUDGET
        if request.function is test_the_python_blocks_run:
            most = CHECKED_BUDGET if emulated else 15 * CHECKED_BUDGET
        budget = min(settings.get("max_simulations") or most, most)
        return settings | {"max_simulations": budget, "chunk_size": 4096, "progress": False}

    def small_fit(*arguments, **settings):
        posteriors.append(fit(*arguments, **lowered(settings)))
        assert posteriors[-1].mean.isfinite().all()
        is_empty = posteriors[-1].num_simulations + posteriors[-1].num_reused == 0  # It is then the prior.
        if len(arguments) > 1 and arguments[1] is PRIOR and not is_empty:
            observed = OBSERVED if arguments[2] is None else arguments[2]
            assert_near(
                posteriors[-1], {"a": (observed[0] / 1.25, 0.2**0.5), "b": (observed[1] / 1.25, 0.2**0.5)}
            )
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
    prior, observed = PRIOR, OBSERVED
    model = {"simulator": lambda theta: theta + 0.5 * torch.randn_like(theta), "prior": prior}
    return {
        **{"torchvbsl": torchvbsl, "torch": torch, "dim": 2, "summary": lambda x: x, "observed": observed},
        **model,
        "posterior": torchvbsl.fit(**model, observed=observed, seed=0),
        "log_joint": lambda theta: -0.5 * (theta - 1).square().sum(-1),
        "particle_filter": lambda theta: Normal(theta, 0.5).log_prob(observed).sum(1),
    }


@each_page(lambda page: blocks(page, "python") and page.name not in ("README.md", "recipes.md"))
def test_the_python_blocks_run(page, fits, capsys):
    stands_alone = page.name in (
        "tutorial.md",
        "writing-a-model.md",
        "command-line.md",
        "groups.md",
    )
    namespace = {"__name__": __name__} | ({} if stands_alone else givens())
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    if page.name == "writing-a-model.md":
        patch, sign, doses = (
            namespace["picture"][0, 4:8, 4:8],
            2 * namespace["responses"] - 1,
            namespace["doses"],
        )
        slope = on_a_grid(
            lambda b: (b[:, None] * sign * doses).sigmoid().log().sum(1) - b**2 / 8, theta=(-2, 6)
        )
        rate = on_a_grid(lambda r: r.log() - 2 * r - (r - 0.95) ** 2 / 0.09, rate=(0.01, 3))
        assert_near(namespace["posterior"], rate)
        assert_near(namespace["brightness"], {"theta": (patch.sum() / 17, 17**-0.5)})
        assert_near(
            namespace["slope"], slope, 1.0, 0.5
        )  # It has a twentieth of the simulations that it needs.
    if page.name == "groups.md":
        gain, error = (torch.tensor(namespace["schools"][name]) for name in ("gain", "error"))

        def schools(mu, tau):
            spread = Normal(mu[:, None], tau[:, None].hypot(error.double()))
            return spread.log_prob(gain).sum(1) - mu**2 / 50 - (tau**2 / 25).log1p()

        assert_near(namespace["posterior"], on_a_grid(schools, mu=(-12, 20), tau=(0.1, 35)))
    if page.name == "tutorial.md":
        printed, (refused_prior, spent_budget, *_) = capsys.readouterr().out, blocks(page, "text")
        assert refused_prior in printed and spent_budget.splitlines()[1].partition('"')[0] in printed
        assert ((fits[-1].mean - torch.tensor([0.5, 800, 0.1])).abs() < 3 * fits[-1].stddev).all()


def test_the_readme_matches_the_particle_filter_and_the_figure_that_it_states(tmp_path, monkeypatch):
    monkeypatch.setattr(torchvbsl, "fit", partial(torchvbsl.fit, max_simulations=15_000), raising=False)
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    exec(blocks(ROOT / "README.md", "python")[0], namespace := {})
    assert_near(namespace["posterior"], {"infection": (1.88, 0.12), "recovery": (0.492, 0.022)}, 0.35, 0.2)
    ratio = namespace["posterior"].draws(4000).eval("infection / recovery")
    assert list(ratio.quantile([0.05, 0.5, 0.95])) == pytest.approx([3.3, 3.8, 4.3], abs=0.2)


def exact_ode(recipe):
    hours, data = (torch.tensor(recipe[name]).double() for name in ("hours", "observed"))

    def log_density(a, c):
        blood = (100 * a / (a - c))[:, None] * ((-c[:, None] * hours).exp() - (-a[:, None] * hours).exp())
        prior = recipe["prior"]["absorption"].log_prob(a) + recipe["prior"]["clearance"].log_prob(c)
        return prior - (blood / data).log().square().sum(1) / 0.02

    return on_a_grid(log_density, absorption=(0.6, 2.2), clearance=(0.2, 0.3))


def exact_series(recipe):
    before, values = torch.nn.functional.pad(recipe["observed"], (1, -1)), recipe["observed"]
    return on_a_grid(
        lambda memory, shock: Normal(memory[:, None] * before, shock[:, None]).log_prob(values).sum(1),
        memory=(-0.95, 0.95),
        shock=(0.5, 2),
    )


def exact_image(recipe):
    def log_density(position, brightness):
        shape = torch.exp(-((recipe["x"] - position[:, None, None]) ** 2 + recipe["y"] ** 2) / 0.2)
        return -(brightness[:, None, None] * shape - recipe["observed"]).square().sum((1, 2)) / 2

    return on_a_grid(log_density, position=(-0.5, 0.5), brightness=(1, 4))


def exact_hierarchy(recipe):
    def log_density(mean, spread):
        lakes = Normal(mean[:, None], (spread[:, None] ** 2 + 0.25 / 3).sqrt())
        return lakes.log_prob(recipe["observed"].mean(1)).sum(1) - mean**2 / 8 - spread**2 / 2

    return on_a_grid(log_density, mean=(-1, 3), spread=(0.01, 3))


def exact_waiting(recipe):
    rate = 1 + 20 * np.exp(recipe["observed"][0])
    return {"rate": (22 / rate, 22**0.5 / rate)}


def exact_forecast(recipe):
    count, exposure = recipe["observed"].sum() + 1, 40 + recipe["observed"][:-1].sum()
    for forecast, contact in zip(recipe["forecasts"].values(), (1, 2 / 3), strict=True):
        assert abs(forecast[:, 0].mean() / (121 * contact * count / exposure) - 1) < 0.015
    return {"reproduction": (count / exposure, count**0.5 / exposure)}


RECIPES = [exact_ode, exact_series, exact_image, exact_hierarchy, exact_waiting, exact_forecast]


@pytest.mark.filterwarnings("ignore::torchvbsl.InferenceWarning")
@pytest.mark.parametrize("exact", RECIPES)
def test_a_recipe_gives_the_exact_posterior(exact, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(dict(zip(RECIPES, blocks(ROOT / "docs" / "recipes.md", "python"), strict=True))[exact], recipe := {})
    # Learned features lose some information, so their posterior may lie further from that of the pixels.
    assert_near(recipe["posterior"], exact(recipe), 1.0 if exact is exact_image else 0.5)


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
