"""From the command's arguments to one run or a sweep."""

import sys
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra._internal.utils import get_args_parser
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchvbsl.cli.config import Composer, new_folder, open_hydra, register_schemas
from torchvbsl.cli.groups import groups
from torchvbsl.cli.job import print_warnings, run_job
from torchvbsl.cli.quoting import quote_override
from torchvbsl.cli.sweep.plan import compose_sweep, is_sweep
from torchvbsl.cli.targets import with_open_keys


def run_command(arguments: list[str]) -> int:
    parser = get_args_parser()
    parser.prog, parser.usage = "torchvbsl", "torchvbsl [-m] [KEY=VALUE ...]  (see torchvbsl --help)"
    options = parser.parse_intermixed_args(arguments)
    if options.config_path or options.experimental_rerun:
        raise ValueError("That option is not supported. For your own config files, use --config-dir.")
    if options.shell_completion:
        return _ask_hydra(arguments)
    quoting = {argument: quote_override(argument, options.multirun) for argument in options.overrides}
    if options.hydra_help or options.info:
        return _ask_hydra([quoting.get(argument, argument) for argument in arguments])
    overrides = with_open_keys([quoting[argument] for argument in options.overrides], list(groups()))
    with open_hydra(options.config_dir, options.config_name) as compose:
        if options.cfg:
            compose(overrides)  # for its plainer messages
            compose.hydra.show_cfg(
                compose.name, compose.base + overrides, options.cfg, options.package, options.resolve
            )
            return 0
        shared = compose_sweep(compose, overrides)
        if options.multirun or is_sweep(shared):
            from torchvbsl.cli.sweep.launch import run_sweep
            from torchvbsl.cli.sweep.search import run_search

            # Hydra's basic sweeper has no cases, and ends at the first job that does not compose.
            run = run_sweep if shared.hydra.sweeper._target_.endswith("BasicSweeper") else run_search
            return run(compose, shared, overrides, _folder(shared, "sweep", compose))
        return _run_one(compose, overrides)


def _folder(config: DictConfig, kind: str, compose: Composer) -> Path:
    """`run_dir`, `hydra.run.dir` and `hydra.sweep.dir` all name it."""
    named = [config.hydra[kind].dir, config.hydra.run.dir, config.hydra.sweep.dir]
    if config.run_dir in (None, ""):
        raise ValueError("run_dir must name a folder. Leave the key out for a new one under outputs/.")
    folder = next((str(name) for name in named if name != compose.new_folder), None)
    if folder is None and config.resume is True:
        raise ValueError("resume=true needs the folder to go on in. Add run_dir=FOLDER.")
    return Path(folder or compose.new_folder).expanduser()


def _run_one(compose: Composer, overrides: list[str]) -> int:
    config = compose(overrides)
    HydraConfig.instance().set_config(config)  # for ${hydra:...} in the user's own configs
    folder = _folder(config, "run", compose)
    if config.data.group is not None and config.data.only is None:
        from torchvbsl.cli.by_group import run_groups

        return run_groups(config, folder)
    result = run_job(config, folder)
    posterior = result.posterior
    if result.data:
        print(f"Data: {result.data}")
    print(posterior.summary().to_string(float_format="{:.4g}".format))
    state = "Converged" if posterior.converged else "Not converged"
    reused = f" (and {posterior.num_reused:,} stored ones)" if posterior.num_reused else ""
    effort = f"{posterior.num_simulations:,} simulations{reused} and {result.seconds:.1f} s"
    print(f"\n{state} after {effort}, with seed={posterior.seed}.")
    if "c2st" in posterior.details:
        print(
            "Against the reference: means {mean_error:.2f} sd, sds {sd_error:.0%}, C2ST {c2st:.3f}.".format(
                **posterior.details
            )
        )
    print_warnings(result.warnings)
    print(f"Results: {folder}")
    if config.propose is not None:
        print(f"Simulate next at: {folder / 'proposals.csv'}")
    return 130 if result.interrupted else 0


def _ask_hydra(arguments: list[str]) -> int:
    """The options that run no job are Hydra's own, and it reads them from `sys.argv`."""
    register_schemas(new_folder())
    with patch.object(sys, "argv", ["torchvbsl", *arguments]):
        hydra.main("pkg://torchvbsl.conf", "config", version_base="1.3")(lambda _: None)()
    return 0
