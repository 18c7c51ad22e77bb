"""The command's options, which are those of any Hydra application.

Hydra's own parser is private, and Python 3.14 refuses to build it.
"""

from argparse import ArgumentParser

_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
_UNSUPPORTED = "Not supported"


def option_parser() -> ArgumentParser:
    """The parser of the command's options, whose `help` texts `--hydra-help` prints."""
    parser = ArgumentParser(
        "torchvbsl", "torchvbsl [-m] [KEY=VALUE ...]  (see torchvbsl --help)", add_help=False
    )
    add = parser.add_argument
    add("overrides", nargs="*", help="Any KEY=VALUE or GROUP=NAME")
    add("--run", "-r", action="store_true", help="Run one job, which is the default")
    add("--multirun", "-m", action="store_true", help="Run a sweep")
    add("--cfg", "-c", choices=("job", "hydra", "all"), help="Print the config and stop [job|hydra|all]")
    add("--resolve", action="store_true", help="With --cfg: resolve interpolations")
    add("--package", "-p", help="With --cfg: print only this key")
    add("--config-name", "-cn", help="The main config file, without .yaml")
    add("--config-dir", "-cd", help="A folder of your own groups and experiments")
    add("--info", "-i", nargs="?", const="all", choices=_INFO, help=f"Hydra's state [{'|'.join(_INFO)}]")
    add("--shell-completion", "-sc", action="store_true", help='As in: eval "$(torchvbsl -sc install=bash)"')
    add("--hydra-help", action="store_true", help="This text")
    add("--config-path", "-cp", help=_UNSUPPORTED)
    add("--experimental-rerun", help=_UNSUPPORTED)
    return parser
