# Lightning's CSVLogger, in the run's folder.
_target_: lightning.pytorch.loggers.CSVLogger
save_dir: ${run_dir}
name: csv
