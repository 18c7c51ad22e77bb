"""Reading the command's arguments, and starting the run or the sweep that they ask for."""

from argparse import Namespace
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchvbsl.cli.config import Composer, open_hydra
from torchvbsl.cli.groups import groups
from torchvbsl.cli.job import is_pooled, print_warnings, run_job
from torchvbsl.cli.options import option_parser
from torchvbsl.cli.quoting import quote_override
from torchvbsl.cli.sweep.plan import compose_sweep, is_sweep
from torchvbsl.cli.targets import with_open_keys
from torchvbsl.run.grades import promise_sentence


def run_command(arguments: list[str]) -> int:
    """Runs what the arguments ask for, and returns the exit status."""
    parser = option_parser()
    options = parser.parse_intermixed_args(arguments)
    if options.config_path or options.experimental_rerun:
        raise ValueError("That option is not supported. For your own config files, use --config-dir.")
    with open_hydra(options.config_dir, options.config_name) as compose:
        # These four reports bypass the public `hydra.main`, which would build Hydra's own parser.
        if options.shell_completion:
            compose.hydra.shell_completion(compose.name, options.overrides)
            return 0
        if options.hydra_help:
            compose.hydra.hydra_help(compose.name, parser, Namespace(overrides=[]))
            return 0
        overrides = [quote_override(argument, options.multirun) for argument in options.overrides]
        overrides = with_open_keys(overrides, list(groups()))
        if options.info:
            compose.hydra.show_info(options.info, compose.name, compose.base + overrides)
            return 0
        if options.cfg:
            compose(overrides)  # This gives plainer error messages than `show_cfg`.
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
    """The folder for the results, which `run_dir`, `hydra.run.dir` or `hydra.sweep.dir` may name."""
    named = [config.hydra[kind].dir, config.hydra.run.dir, config.hydra.sweep.dir]
    if config.run_dir in (None, ""):
        raise ValueError("run_dir must name a folder. Leave the key out for a new one under outputs/.")
    folder = next((str(name) for name in named if name != compose.new_folder), None)
    if folder is None and config.resume is True:
        raise ValueError("resume=true needs the folder to go on in. Add run_dir=FOLDER.")
    return Path(folder or compose.new_folder).expanduser()


def _run_one(compose: Composer, overrides: list[str]) -> int:
    config = compose(overrides)
    HydraConfig.instance().set_config(config)  # The user's own configs may use ${hydra:...}.
    folder = _folder(config, "run", compose)
    if config.amortize or config.estimator is not None:
        from torchvbsl.cli.amortized import run_amortized

        return run_amortized(config, folder)
    if config.data.group is not None and config.data.only is None and not is_pooled(config):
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
    print(promise_sentence(posterior.grade))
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
