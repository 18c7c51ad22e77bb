"""The module under a user's Trainer, and a user's loggers and callbacks under `fit`."""

import lightning
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.fake_gpu import FakeGPU
from tests.small_problems import (
    OBSERVED,
    PRIOR,
    Counting,
    assert_accurate,
    assert_identical,
    fit,
    noisy,
    warned,
)
from torchvbsl import VBSL, TrainerSettings, VariationalBayes
from torchvbsl.checks import c2st

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::torchvbsl.InferenceWarning")
QUIET = {
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "enable_checkpointing": False,
    "logger": False,
}


def module(simulator=noisy, **settings):
    return VariationalBayes(simulator, PRIOR, OBSERVED, seed=0, chunk_size=4096, **settings)


def metrics(logger):
    return pd.read_csv(f"{logger.log_dir}/metrics.csv")


def test_under_a_users_trainer_it_logs_and_ends_where_fit_does(tmp_path):
    logger, own, state = CSVLogger(tmp_path), module(method=VBSL(draws=64)), torch.get_rng_state()
    lightning.Trainer(max_steps=500, **QUIET | {"logger": logger}).fit(own)
    assert torch.equal(state, torch.get_rng_state()) and own.hparams["method.draws"] == 64
    posterior = own.posterior()
    assert_accurate(posterior)
    assert_identical(posterior, fit(method=VBSL(draws=64)))
    assert list(metrics(logger)["lower_bound"]) == pytest.approx(
        [row["lower_bound"] for row in posterior.history]
    )


@pytest.mark.parametrize("method", [VBSL(draws=16), "vbil"], ids=["vbsl", "vbil"])
def test_it_resumes_from_lightnings_checkpoint(method, tmp_path):
    def trained(steps, own, **settings):
        trainer = lightning.Trainer(max_steps=steps, **QUIET)
        trainer.fit(own, **settings)
        assert trainer.global_step == steps
        return trainer, own.posterior()

    path, simulator = tmp_path / "last.ckpt", Counting()
    trainer, early = trained(3, module(method=method))
    trainer.save_checkpoint(path)
    assert "torchvbsl" in torch.load(path, weights_only=True)
    loaded = VariationalBayes.load_from_checkpoint(path, simulator=noisy, prior=PRIOR, observed=OBSERVED)
    assert_identical(loaded.posterior(), early)
    assert not early.converged
    unbroken = trained(6, module(method=method))[1]
    assert_identical(trained(6, module(simulator, method=method), ckpt_path=path)[1], unbroken)
    assert simulator.rows <= unbroken.num_simulations - early.num_simulations + 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "vbsl", "abc"])
def test_a_logger_gets_every_iteration_and_changes_nothing(method, tmp_path):
    settings, logger = {"method": method, "max_simulations": 5000}, CSVLogger(tmp_path)
    posterior = fit(trainer=TrainerSettings(logger=logger), **settings)
    assert_identical(posterior, fit(**settings))
    table = metrics(logger)
    assert list(table["step"]) == list(range(len(posterior.history)))
    assert list(table["simulations"]) == [row["simulations"] for row in posterior.history]


@pytest.mark.parametrize("method", ["auto", "vbsl"])
def test_a_callback_can_stop_a_fit_which_then_says_so(method):
    stopping = EarlyStopping("lower_bound", mode="max", min_delta=1e9, patience=1)
    posterior = fit(method=method, trainer=TrainerSettings(callbacks=[stopping]))
    assert len(posterior.history) == 2 and not posterior.converged and warned(posterior, "callback")


@pytest.mark.slow
def test_a_profiler_reports_on_the_rounds(tmp_path):
    profiler = lightning.pytorch.profilers.SimpleProfiler(tmp_path, "profile")
    fit(trainer=TrainerSettings(profiler=profiler), max_simulations=300)
    assert "training_step" in next(tmp_path.iterdir()).read_text()


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="LBFGS searches along a line"):
        fit(method="vbsl", optimizer=torch.optim.LBFGS)
    with pytest.raises(ValueError, match="no callbacks"):
        fit(method="abc", trainer=TrainerSettings(callbacks=[EarlyStopping("x")]))
    with pytest.raises(ValueError, match="runs vbsl or vbil"):
        module(method="auto")
    with pytest.raises(TypeError, match="no argument 'run_dir'"):
        module(run_dir="out")


@pytest.mark.slow
def test_tensorboard_has_curves_by_cost_histograms_and_warnings_after_a_resume(tmp_path):
    for budget in (200, 500):
        posterior = fit(run_dir=tmp_path, resume=True, max_simulations=budget)
    events = EventAccumulator(str(tmp_path), {"histograms": 0}).Reload()
    found = [(event.step, event.value) for event in events.Scalars("by_simulations/mean/a")]
    assert found == [(row["simulations"], pytest.approx(row["mean/a"])) for row in posterior.history]
    last = events.Histograms("posterior/b")[-1].histogram_value
    assert last.sum / last.num == pytest.approx(float(posterior.mean[1]), abs=0.05)
    assert (
        b"max_simulations=500 ran out"
        in events.Tensors("warnings/text_summary")[-1].tensor_proto.string_val[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_c2st_is_near_the_best_accuracy(shift):
    torch.manual_seed(0)
    best = float(torch.special.ndtr(torch.tensor(shift / 2)))
    assert c2st(torch.randn(3000, 2), torch.randn(3000, 2) + torch.tensor([shift, 0])) == pytest.approx(
        best, abs=0.035
    )


def test_ctrl_c_in_a_notebook_gives_the_posterior_so_far(monkeypatch):
    """A notebook has no `exit`, which some releases of Lightning call."""

    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.delattr("builtins.exit")
    posterior = fit(Counting(after=12_000, action=interrupt), method="vbsl")
    assert len(posterior.history) == 2 and warned(posterior, "interruption")


def test_a_barebones_trainer_stops_at_its_steps():
    (trainer := lightning.Trainer(barebones=True, max_steps=3)).fit(own := module())
    assert trainer.global_step == len(own.posterior().history) == 3


def test_a_checkpoint_from_fit_says_why_it_does_not_load(tmp_path):
    saving = lightning.pytorch.callbacks.ModelCheckpoint(tmp_path, "saved")
    fit(method=VBSL(iterations=2), trainer=TrainerSettings(callbacks=saving))
    with pytest.raises(ValueError, match="resume=True"):
        VariationalBayes.load_from_checkpoint(
            tmp_path / "saved.ckpt", simulator=noisy, prior=PRIOR, observed=OBSERVED
        )


@pytest.mark.slow
def test_it_resumes_on_a_gpu_from_a_checkpoint_that_lightning_read_to_the_cpu(tmp_path):
    def trained(steps, **settings):
        own = module(method=VBSL(draws=16), device="cuda")
        (trainer := lightning.Trainer(max_steps=steps, accelerator="cuda", **QUIET)).fit(own, **settings)
        return trainer, own

    with FakeGPU():
        trained(7)[0].save_checkpoint(path := tmp_path / "last.ckpt")
        assert_identical(trained(9, ckpt_path=path)[1].posterior(), trained(9)[1].posterior())


@pytest.mark.parametrize("method", [VBSL(iterations=2), "abc"], ids=["vbsl", "abc"])
def test_mlflow_gets_greek_names_spelled_out(method, tmp_path):
    logger = type("MLFlowLogger", (CSVLogger,), {})(tmp_path)
    prior = dict(zip(("β1", "γ1"), PRIOR.values(), strict=True))
    fit(prior=prior, method=method, max_simulations=5000, trainer=TrainerSettings(logger=logger))
    assert {"mean/beta1", "mean/gamma1"} <= set(metrics(logger))
