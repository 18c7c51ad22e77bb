"""Starts `workers=N` as macOS and Windows do: `python -m pytest -p tests.spawned_workers`."""

from torchvbsl.simulation import workers

workers.CAN_FORK = False


def pytest_report_header():
    return "workers: spawned"
