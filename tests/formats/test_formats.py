"""What users stored with any release opens whole."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchvbsl
from tests.formats import emulators, estimators, make, stages
from tests.small_problems import Counting, fit
from torchvbsl.families import CholeskyGaussian

HERE = Path(__file__).parent
every_version = pytest.mark.parametrize("folder", sorted(HERE.glob("version_*")), ids=lambda p: p.name)


@every_version
@pytest.mark.parametrize("name", make.RUNS)
def test_a_stored_posterior_gives_the_same_numbers(folder, name):
    expected = json.loads((folder / "expected.json").read_text())[name]
    posterior = torchvbsl.load(folder / f"{name}.posterior.pt")
    assert (posterior.num_simulations, posterior.warnings) == (
        expected["num_simulations"],
        expected["warnings"],
    )
    assert posterior.grade == expected.get("grade", "converged" if posterior.converged else "none")
    for parameter, row in expected["statistics"].items():
        assert posterior.statistics()[parameter] == pytest.approx(row, abs=0.01, nan_ok=True)
    if expected["log_prob"] is not None:
        assert float(posterior.log_prob(make.POINT)) == pytest.approx(expected["log_prob"], abs=1e-5)


@pytest.mark.slow
@every_version
@pytest.mark.parametrize("name", make.RUNS)
def test_a_stored_checkpoint_goes_on(folder, name, tmp_path):
    before = torchvbsl.load(folder / f"{name}.posterior.pt")
    for file in folder.glob(f"{name}.checkpoint*"):
        shutil.copy(file, tmp_path / file.name.removeprefix(f"{name}."))
    # With nothing left to spend, only the stored state can give the stored posterior back.
    same = make.fit(name, tmp_path, make.RUNS[name][1])
    assert ((same.mean - before.mean) / before.stddev).abs().max() < 0.3
    assert (same.stddev / before.stddev - 1).abs().max() < 0.25
    after = make.fit(name, tmp_path, 4 * make.RUNS[name][1])
    assert after.num_simulations > before.num_simulations
    assert after.history[0] == before.history[0] and len(after.history) > len(before.history)
    assert (after.mean - torch.tensor([0.4, -0.24])).abs().max() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("stage", stages.PROBLEMS)
def test_a_checkpoint_from_any_stage_of_the_first_default_method_goes_on(stage, tmp_path):
    rows, model = json.loads((HERE / "stages_1" / "rows.json").read_text())[stage], stages.model(stage)
    shutil.copy(HERE / "stages_1" / f"{stage}.checkpoint.pt", tmp_path / "checkpoint.pt")
    unpaid = stages.fit(stage, tmp_path, max_simulations=rows["paid"])
    content = torch.load(tmp_path / "checkpoint.pt")
    unused = (~content["states"]["auto.reserve"]["used"]).sum()
    assert content["growing"]["auto.store"][-1] + unused == rows["held"]
    assert max(model.errors(unpaid)) < 0.4 and unpaid.num_simulations == rows["paid"]
    simulator = Counting(model.simulator)
    after = stages.fit(stage, tmp_path, simulator)
    assert after.converged and model.accurate(after)
    assert after.num_simulations - rows["paid"] == pytest.approx(simulator.rows, abs=2)  # 2 identify the code


@pytest.mark.slow
@pytest.mark.parametrize(
    "run", sorted(HERE.glob("emulators_*/*/")), ids=lambda p: f"{p.parent.name}-{p.name}"
)
def test_a_run_that_stopped_under_any_emulator_keeps_its_rows_and_goes_on(run, tmp_path):
    case, expected = (
        emulators.CASES[run.name],
        json.loads((run.parent / "expected.json").read_text())[run.name],
    )
    folder = shutil.copytree(run, tmp_path / "run")
    before = torchvbsl.load(folder / "posterior.pt")
    assert before.statistics()["x"] == pytest.approx(expected["statistics"]["x"], abs=0.01)
    assert before.log_evidence == expected["log_evidence"]
    unpaid = case.fit(folder, expected["num_simulations"])
    assert unpaid.num_simulations == expected["num_simulations"]
    assert torch.load(folder / "checkpoint.pt")["growing"]["auto.store"][-1] == expected["rows"]
    after, (mean, sd) = case.fit(folder, case.budget + 4000), case.exact()
    assert after.num_simulations > expected["num_simulations"]
    assert ((after.mean - mean) / sd).abs() < 0.5 and (after.stddev / sd - 1).abs() < 0.25


@pytest.mark.parametrize("folder", sorted(HERE.glob("version_*/simulations")), ids=lambda p: p.parent.name)
def test_stored_simulations_open_whole_and_are_reused(folder, tmp_path):
    store = torchvbsl.Simulations(shutil.copytree(folder, tmp_path / "store"))
    pd.testing.assert_frame_equal(store.to_pandas(), pd.read_csv(folder.with_suffix(".csv")))
    posterior = fit(prior=make.PRIOR, simulations=store)
    assert posterior.converged and posterior.num_reused > 3 * posterior.num_simulations


@pytest.mark.filterwarnings("ignore::torchvbsl.InferenceWarning")
@pytest.mark.parametrize("folder", sorted(HERE.glob("estimators_*")), ids=lambda p: p.name)
def test_stored_estimators_emulators_and_groups_give_the_same_posteriors(folder):
    expected, found = json.loads((folder / "expected.json").read_text()), estimators.results(folder)
    for name, rows in expected.items():
        for parameter, row in rows.items():
            assert found[name][parameter] == pytest.approx(row, abs=0.04)
    assert torchvbsl.load(folder / "groups.pt").inputs.groups.labels == ["x", "y"]


@every_version
@pytest.mark.parametrize("name", make.OPTIMIZERS)
def test_a_stored_optimizer_takes_the_same_next_step(folder, name):
    stored = torch.load(folder / "optimizers.pt", weights_only=True)[name]
    q = CholeskyGaussian(2, dtype=torch.float64)
    optimizer = make.OPTIMIZERS[name](q)
    q.load_state_dict(stored["q"])
    optimizer.load_state_dict(stored["optimizer"])
    make.train(q, optimizer, 1)
    torch.testing.assert_close(q.state_dict(), stored["next"])
