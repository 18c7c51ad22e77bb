"""Chunks, seeds and a single call of the simulator."""

import math
import random

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchvbsl import per_draw
from torchvbsl.simulation.chunks import split
from torchvbsl.simulation.job import Job
from torchvbsl.simulation.seeds import derive_seed, seed_globals


def simulate(job, theta, chunk_size=None):
    return torch.cat([job(chunk).values for chunk in split(theta, 3, job, chunk_size)])


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(1, 2000), st.none() | st.integers(1, 500), st.integers(2, 64))
def test_chunks_cover_the_batch_whatever_the_workers(rows, chunk_size, workers):
    theta, job = torch.arange(rows)[:, None], Job(abs)
    chunks = split(theta, 1, job, chunk_size)
    sizes = [len(chunk.theta) for chunk in chunks]
    assert torch.equal(torch.cat([chunk.theta for chunk in chunks]), theta)
    assert max(sizes) <= (chunk_size or rows) and max(sizes) - min(sizes) <= 1
    assert sizes == [len(chunk.theta) for chunk in split(theta, 1, job, chunk_size, workers)]
    assert len({int(chunk.seeds[0]) for chunk in chunks}) == len(chunks)


def test_large_data_sets_get_small_chunks():
    chunks = split(torch.zeros(5000, 1), 0, Job(abs, row_shape=(1000, 1000)), None)
    assert max(len(chunk.theta) for chunk in chunks) <= 4


def test_per_draw_does_not_depend_on_the_chunks():
    job, theta = Job(per_draw(lambda theta, rng: rng.normal(theta))), torch.zeros(50, 2)
    values = simulate(job, theta, 1)
    assert torch.equal(values, simulate(job, theta, 17)) and len(values.unique()) == 100


def test_seeds_of_any_size_and_sign_give_separate_streams():
    seeds = [derive_seed(seed, counter) for seed in (0, 1, -1, 2**64, 2**64 + 1) for counter in range(20)]
    assert len(set(seeds)) == 100


def test_the_global_generators_get_unrelated_streams():
    seed_globals(5, torch.device("cpu"))
    draws = [torch.rand(4000).numpy(), np.random.rand(4000), [random.random() for _ in range(4000)]]
    assert np.abs(np.corrcoef(draws) - np.eye(3)).max() < 4 / math.sqrt(4000)


@pytest.mark.parametrize("row_shape", [None, (1,)])
def test_a_simulator_may_overwrite_theta_and_reuse_its_buffer(row_shape):
    buffer, theta = torch.zeros(2, 1), torch.arange(4.0)[:, None]
    values = simulate(Job(lambda theta: buffer.copy_(theta.mul_(2)), row_shape=row_shape), theta, 2)
    assert values.flatten().tolist() == [0, 2, 4, 6] and theta.flatten().tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("summary", [lambda x: (x > 0).sum(1), lambda x: [int(row[0]) for row in x]])
def test_the_summary_can_neither_hide_a_failed_data_set_nor_trip_on_it(summary):
    job = Job(lambda theta: theta.sqrt().expand(-1, 3), summary, (3,))
    assert simulate(job, torch.tensor([[4.0], [-1.0], [9.0]])).isnan().flatten().tolist() == [0, 1, 0]


def test_gaps_within_a_data_set_are_the_summarys_business():
    job = Job(lambda theta: torch.cat([theta * math.nan, theta], 1), lambda x: x.nanmean(1), (2,))
    assert simulate(job, torch.ones(3, 1)).tolist() == [[1.0]] * 3


@pytest.mark.parametrize("failure", [None, math.nan, [math.nan] * 2])
def test_per_draw_takes_several_spellings_of_a_failure(failure):
    job = Job(per_draw(lambda theta, rng: failure if theta[0] else [1, 2]), row_shape=(2,))
    assert simulate(job, torch.tensor([[0.0], [1.0]]), 2).isfinite().tolist() == [[1, 1], [0, 0]]


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda theta: theta[0], "one data set a row"),
        (lambda theta: None, "not NoneType"),
        (lambda theta: {"x": theta}, "is a dict"),
        (lambda theta: theta * 1j, "complex"),
        (lambda theta: [[1], [1, 2], []], "rectangular"),
        (per_draw(lambda theta, rng: np.zeros(int(theta[0]) + 1)), "different shapes"),
    ],
)
def test_unusable_output_is_refused(simulator, message):
    with pytest.raises((TypeError, ValueError), match=message):
        simulate(Job(simulator), torch.arange(3.0)[:, None], 3)


def test_a_batched_call_stays_on_its_device():
    job = Job(lambda t: t[:, :1] + torch.randn(len(t), 9, device=t.device), lambda x: x.mean(1), (9,))
    values = simulate(job, torch.zeros(64, 2, device="meta"))
    assert (values.device.type, values.shape, values.dtype) == ("meta", (64, 1), torch.float64)
