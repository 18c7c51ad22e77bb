"""The text of `--help`. Names and keys come from the tables, so it is never out of date.

Hydra's own help lists the names, but the keys of only the chosen ones.
"""

import json
import textwrap
from typing import Any

from torchvbsl.cli.groups import groups
from torchvbsl.cli.schemas import defaults
from torchvbsl.conf import FOLDER
from torchvbsl.data.observations.settings import DataSettings

_TEXT = """\
torchvbsl: a posterior for a model that can be simulated.

Usage: torchvbsl [-m] [GROUP=NAME ...] [KEY=VALUE ...]

  torchvbsl                                          g-and-k on the bundled exchange rates
  torchvbsl data.path=rates.csv 'data.columns=[USD,JPY]' seed=1      the same on your own prices
  torchvbsl model=custom model.path=my_model.py data.path=y.csv      your own simulator
  torchvbsl method=vbsl method.draws=500 optimizer=adadelta optimizer.rho=0.9
  torchvbsl -m optimizer=adaptive_natural,adadelta seed=0,1          a sweep, with a table and figures

Results go to a new folder under outputs/. To see the curves: tensorboard --logdir outputs

Groups, with each name's keys (set as GROUP.KEY=VALUE). The defaults are model=g_and_k and
method=auto, and the method chooses the other parts. GROUP._target_=MODULE.NAME names your own.

{groups}

Data (CSV, TSV, xlsx, npy, npz):
  data.path=FILE          data.columns=[A,B]      data.kind=prices (log returns are taken) or values
  data.group=COLUMN       fit each value's rows as a data set, from shared simulations
{data}

Run:
  max_simulations=N       max_time=SECONDS        hard budgets
  seed=N                  device=cpu              progress=false        chunk_size=ROWS
  workers=N               processes on this machine, or tcp://HOST:PORT for a Dask scheduler
  timeout=SECONDS         end a call of the simulator that takes longer, and count it as failed
  simulations=FOLDER      reuse the simulations there and keep the new ones; or a .csv or .parquet table
  add='results/*.csv'     first add these tables to that folder; max_simulations=0 fits its rows alone
  propose=N               write proposals.csv, with N places to simulate next
  amortize=true           train an estimator for all data like these, and write estimator.pt
  estimator=FILE          get the posterior of data.path from that estimator, with no simulations
  reference=FILE          measure against these draws, or this posterior or run: errors and a C2ST
  objective=c2st          the figure that a job returns to a sweeper, such as hydra/sweeper=optuna
  start=FOLDER            start from an earlier run's posterior, or from '{{NAME: [MEAN, SD]}}'
  run_dir=FOLDER          where results go; add resume=true to go on from the checkpoint there
  full_size=true          run an experiment at the paper's size, where its default is reduced

Options:
  -m, --multirun          run every combination of comma-separated values; in parallel with
                          hydra/launcher=joblib, on SLURM with hydra/launcher=submitit_slurm
  --cfg job               print the settings and stop
  --config-dir FOLDER     add your own groups and experiments
  --hydra-help, --version"""


def help_text() -> str:
    lines = []
    for group, table in {**groups(), "logger": {}, "callbacks": {}, "experiment": {}}.items():
        lines.append(f"  {group}=")
        lines += [_wrap(f"    {name:<20}  ", _keys(kind)) for name, kind in table.items()]
        for file in sorted((FOLDER / group).glob("*.yaml")):
            comments = [line[2:] for line in file.read_text("utf-8").splitlines() if line.startswith("# ")]
            if file.stem != "default":
                lines.append(_wrap(f"    {file.stem:<20}  ", next((c for c in comments if c[0] != "@"), "")))
    others = [
        f"data.{key}" for key in defaults(DataSettings) if key not in ("path", "columns", "kind", "group")
    ]
    return _TEXT.format(groups="\n".join(lines), data=_wrap("  if asked for:           ", " ".join(others)))


def _keys(kind: Any) -> str:
    def spelled(value: Any) -> str:
        return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))

    return " ".join(
        key if value is None else f"{key}={spelled(value)}" for key, value in defaults(kind).items()
    )


def _wrap(head: str, text: str) -> str:
    return textwrap.fill(text, 100, initial_indent=head, subsequent_indent=" " * 26) or head.rstrip()
