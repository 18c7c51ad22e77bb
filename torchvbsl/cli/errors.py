"""Error reports: a line or two for bad input, and a traceback for a fault in the user's code or ours."""

import os
import re
import traceback

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torchvbsl.cli.model_file import MODULE_NAME
from torchvbsl.simulation.blame import raised_by_simulator

_CONFIG_ERRORS = (HydraException, OmegaConfBaseException, YAMLError)
_TERMS = {
    "resume=True": "resume=true",
    "trials=True": "model.trials=true",
    "pass None as the simulator": "set max_simulations=0",
    "give the observation in the simulator's form": "set model.form to array, table or dict",
}
_NUMERICAL_LIBRARIES = ("numpy", "scipy", "pandas", "matplotlib", "numba")


def report(error: BaseException) -> str:
    """The text to print for an error."""
    if _is_bad_input(error) and os.environ.get("HYDRA_FULL_ERROR") != "1":
        return f"Error: {one_line(error)}"
    return "".join(traceback.format_exception(error)).rstrip()


def one_line(error: BaseException) -> str:
    text = str(error)
    if isinstance(error, _CONFIG_ERRORS):
        text = text or str(error.__cause__)
        text = re.split(r"\n(?:Config search path|Search path|See https|\s+full_key)", text)[0]
        text = re.sub(r"(?<=\w)\n\t", ", ", text)  # Hydra lists a group's options one to a line.
    elif not _is_bad_input(error):
        text = f"{type(error).__name__}: {text}"
    return in_command_terms(" ".join(" ".join([text, *getattr(error, "__notes__", [])]).split()))


def in_command_terms(message: str) -> str:
    """The message, with advice about Python arguments reworded as advice about the command's keys."""
    for python, command in _TERMS.items():
        message = message.replace(python, command)
    return message


def _is_bad_input(error: BaseException) -> bool:
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    if raised_by_simulator(error) or MODULE_NAME in modules:
        return False
    if isinstance(error, ValueError | TypeError) and not isinstance(error, _CONFIG_ERRORS):
        # Input is checked before it reaches these libraries, so their complaints point to a fault here.
        return not any(module.partition(".")[0] in _NUMERICAL_LIBRARIES for module in modules[-1:])
    return isinstance(error, (OSError, *_CONFIG_ERRORS))
