"""The entry point. It imports late, so that `--help` loads neither Hydra nor Lightning."""

import sys
from collections.abc import Sequence

from torchvbsl.cli.console import escape_unencodable_output


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command and returns its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    escape_unencodable_output()
    if "--version" in arguments:
        from torchvbsl import __version__

        print(f"torchvbsl {__version__}")
        return 0
    try:
        if "--help" in arguments or "-h" in arguments:
            from torchvbsl.cli.help import help_text

            print(help_text())
            return 0
        from torchvbsl.cli.command import run_command

        return run_command(arguments)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except Exception as error:
        from torchvbsl.cli.errors import report

        print(report(error), file=sys.stderr)
        return 1
