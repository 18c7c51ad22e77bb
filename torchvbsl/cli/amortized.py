"""`amortize=true` trains an estimator, and `estimator=FILE` uses one."""

import inspect
import warnings
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

import torchvbsl
from torchvbsl.cli.building import build_parts, usable_device
from torchvbsl.cli.custom import Custom, as_observation
from torchvbsl.cli.groups import NAME, EstimatorSettings, RunSettings
from torchvbsl.cli.job import built_model, print_warnings
from torchvbsl.cli.quoting import escaped
from torchvbsl.cli.schemas import instantiate
from torchvbsl.cli.values import refuse_unread_keys, resolved, saving_config, with_values
from torchvbsl.data.observations.reading import read_data
from torchvbsl.data.observations.settings import DataSettings
from torchvbsl.posterior.report import write_report
from torchvbsl.priors.prior import Prior
from torchvbsl.run.grades import promise_sentence
from torchvbsl.run.run import Run

_OF_A_FIT_ALONE = (
    "start",
    "reference",
    "likelihood",
    "gradient",
    "family",
    "optimizer",
    "groups",
    "add",
    "propose",
)


def run_amortized(config: DictConfig, folder: Path) -> int:
    refuse_unread_keys(config)
    values = resolved(with_values(config, {"run_dir": escaped(str(folder))}))
    keys = instantiate(EstimatorSettings, {key: values[key] for key in vars(EstimatorSettings())})
    if keys.amortize and keys.estimator is not None:
        raise ValueError(
            "amortize=true trains an estimator, and estimator=FILE uses one. Leave one of them out."
        )
    if config.data.group is not None and config.data.only is None:
        raise ValueError("An estimator takes one data set at a time. Choose a group with data.only.")
    with (
        warnings.catch_warnings(action="ignore", category=torchvbsl.InferenceWarning),
        saving_config(values, folder),
    ):
        sentences = _train(config, values, folder) if keys.amortize else _apply(config, values, folder)
    print_warnings(sentences)
    print(f"Results: {folder}")
    return 0


def _train(config: DictConfig, values: dict[str, Any], folder: Path) -> list[str]:
    """Trains an estimator with the config's data as its example, and returns the warnings."""
    parts, run = (
        build_parts(values),
        instantiate(RunSettings, {key: values[key] for key in vars(RunSettings())}),
    )
    device = usable_device(run.device)
    model, _, notes = built_model(config, parts.pop("model"), device)
    arguments = {key: values[key] for key in ("add", "propose")} | vars(run) | parts
    arguments |= {key: value for key, value in model.items() if value is not None and key != "reference"}
    if refused := [key for key in _OF_A_FIT_ALONE if arguments.get(key) is not None]:
        raise ValueError(f"amortize=true takes no {refused[0]}. Leave that out.")
    arguments |= {
        "simulator": model.get("simulator"),
        "example": model["observed"],
        "device": device,
        "run_dir": folder,
    }
    known = inspect.signature(torchvbsl.amortize).parameters
    estimator = torchvbsl.amortize(**{key: value for key, value in arguments.items() if key in known})
    print(f"Trained on {estimator.num_simulations:,} simulations, with seed={estimator.seed}.")
    print(f"To use it, replace amortize=true with estimator={folder / 'estimator.pt'}")
    return [*notes, *estimator.warnings]


def _apply(config: DictConfig, values: dict[str, Any], folder: Path) -> list[str]:
    """Writes the posterior that a saved estimator gives for the data, and returns the warnings.

    The model supplies only the data's form and any summary, so `model=custom` may come without a file.
    """
    estimator, settings = torchvbsl.load(Path(values["estimator"]).expanduser()), build_parts(values)["model"]
    if not isinstance(estimator, torchvbsl.Estimator):
        raise ValueError(
            f"{values['estimator']} holds a posterior, and no estimator. Train one with amortize=true."
        )
    if (folder / "posterior.pt").exists():
        raise ValueError(f"{folder} already holds a posterior. Choose another run_dir.")
    if isinstance(settings, Custom) and settings.path is None:
        data, notes = read_data(instantiate(DataSettings, values["data"], "data."), settings)
        if data is None:
            raise ValueError("There is no observation. Set data.path.")
        known = {name: data.pop(name) for name in settings.conditions or () if name in data}
        model = {"observed": as_observation(data, "table"), "conditions": known or None}
    else:
        model, _, notes = built_model(config, settings, None)
        if Prior(model["prior"]).map.names != estimator.names:
            raise ValueError("This estimator is of another model. Name that one, or pass model=custom.")
    posterior = estimator.posterior(model["observed"], model.get("summary"), model.get("conditions"))
    with Run(posterior.seed, directory=folder) as run:
        write_report(posterior, run, {"model": values["model"].get(NAME), "estimator": values["estimator"]})
    print(
        f"{posterior.summary().to_string(float_format='{:.4g}'.format)}\n\n{promise_sentence(posterior.grade)}"
    )
    return [*notes, *posterior.warnings]
