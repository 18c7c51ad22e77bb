"""Our fork server and our serialized jobs beside the libraries that could replace them. Needs Linux.

python benchmarks/transport.py pools      the cost of starting 8 workers that have torch
python benchmarks/transport.py packing    the time of one chunk's round trip, without its transport
"""

import argparse
import subprocess
import sys
import tempfile
import time
import timeit
from contextlib import contextmanager
from functools import partial
from pickle import loads

import cloudpickle
import loky
import psutil
import torch
from numpy.random import normal

from torchvbsl.simulation.chunks import split
from torchvbsl.simulation.job import Job
from torchvbsl.simulation.workers import open_workers
from torchvbsl.simulation.workers.serialization import SerializedJob, load_reply
from torchvbsl.simulation.workers.task import run_task

WORKERS = 8
UNGUARDED = """
import concurrent.futures, multiprocessing
concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")).submit(int).result()
"""


@contextmanager
def on_loky(job):
    with loky.ProcessPoolExecutor(WORKERS) as pool, open_workers(pool, job) as workers:
        yield workers


def pools():
    job = Job(lambda theta: time.sleep(2) or theta)
    for name, opened in {"fork server": partial(open_workers, WORKERS), "loky": on_loky}.items():
        with opened(job) as workers:
            list(workers.completed(job, split(torch.zeros(WORKERS, 1), 0, job, 1)))
            children = psutil.Process().children(recursive=True)
            seconds = sum(sum(child.cpu_times()[:2]) for child in children)
            memory = sum(child.memory_full_info().pss for child in children)
        print(f"{name}: {seconds:.1f} s of CPU, {memory / 1e6:.0f} MB")
    with tempfile.NamedTemporaryFile("w", suffix=".py") as script:
        print(UNGUARDED, file=script, flush=True)
        code = subprocess.run([sys.executable, script.name], capture_output=True).returncode
    print(f"multiprocessing's fork server, in a script without a guard: exit code {code}")


def ours(serialized, chunk, with_job=False):
    return load_reply(run_task(serialized.request(chunk, with_job)))


def plain(job, chunk):
    job, chunk = loads(cloudpickle.dumps((job, chunk)))
    return loads(cloudpickle.dumps(job(chunk)))


def milliseconds(function, *arguments):
    return 10 * min(timeit.repeat(partial(function, *arguments), number=100, repeat=7))


def packing():
    table = torch.arange(500_000.0)
    for name, job in {"small": Job(lambda t: t + 1), "2 MB": Job(lambda t: t + table[0])}.items():
        chunk, serialized = split(torch.zeros(5120, 4), 0, job, 160)[0], SerializedJob(job)
        ours(serialized, chunk, with_job=True)
        mine, theirs = milliseconds(ours, serialized, chunk), milliseconds(plain, job, chunk)
        print(f"{name} job: {mine:.2f} ms, and {theirs / mine:.1f} times that with plain cloudpickle")
    job = Job(lambda theta: normal(size=len(theta)))
    chunks = split(torch.zeros(20, 1), 0, job, 1)
    pickled = cloudpickle.dumps(job)  # once, since here a call also seeds the sender's generator
    for name, call in {
        "ours": partial(ours, SerializedJob(job)),
        "plain": lambda c: loads(pickled)(c),
    }.items():
        distinct = len(torch.cat([call(chunk).values for chunk in chunks]).unique())
        print(f"{name}: {distinct} distinct draws of numpy.random.normal in 20 chunks")


if __name__ == "__main__":
    parts = {"pools": pools, "packing": packing}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", nargs="?", choices=parts)
    part = parser.parse_args().part
    for name in [part] if part else parts:
        parts[name]()
