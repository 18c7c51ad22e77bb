"""Saving and printing a sweep's results."""

import sys
from pathlib import Path

from omegaconf import DictConfig

from torchvbsl.cli.sweep.figures import save_figures
from torchvbsl.cli.sweep.record import JobRecord
from torchvbsl.cli.sweep.table import SEEDS_FILE, TABLE_FILE, printed_table, save_seeds, save_table


def refuse_used_folder(shared: DictConfig, folder: Path) -> None:
    if shared.resume is not True and ((folder / TABLE_FILE).exists() or any(folder.glob("*/checkpoint.pt"))):
        raise ValueError(
            f"{folder} already holds a sweep. Pass resume=true to go on, or choose another run_dir."
        )


def report_sweep(records: list[JobRecord], folder: Path, figures_by: str | None) -> int:
    """Saves and prints the tables, saves the figures, and returns the exit status."""
    save_table(records, folder / TABLE_FILE)
    over_seeds = save_seeds(records, folder / SEEDS_FILE)
    print("", *filter(None, [printed_table(records), over_seeds]), sep="\n\n", end="\n\n", flush=True)
    files = [TABLE_FILE, *[SEEDS_FILE] * bool(over_seeds), *save_figures(records, folder, figures_by)]
    print(f"Results: {folder} ({', '.join(files)})", flush=True)
    failed = sum(record.error is not None for record in records)
    if failed:
        print(f"Error: {failed} of {len(records)} jobs failed.", file=sys.stderr)
    return int(failed > 0)
