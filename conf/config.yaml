# Defaults live in Python: `schema` and the names in each group come from settings dataclasses.
defaults:
  - schema
  - model: g_and_k
  - method: auto
  - emulator: default
  - likelihood: default
  - gradient: default
  - family: default
  - optimizer: default
  - trainer: default
  - logger: default
  - callbacks: default
  - _self_
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  run:
    dir: ${run_dir}
  sweep:
    dir: ${run_dir}
  # Hydra would write its copy of the config over that of a finished run. Each job saves its own.
  output_subdir: null
  job:
    chdir: false
