import numpy as np
import pytest

from benchmarks.kernels import direct_cell_loop
from torchvbsl.models import Cell


def still(initial, num_images):
    return {"initial": initial, "images": np.stack([initial] * num_images)}


def lattice(rows, columns, cells):
    return np.random.default_rng(0).permutation(rows * columns).reshape(rows, columns) < cells


def test_own_observation():
    images = Cell(kernel=False).build().observed.numpy()
    assert images.shape == (145, 27, 36) and images[0].sum() == 110
    expected = [*np.abs(np.diff(images.astype(int), axis=0)).sum((1, 2)), images[-1].sum()]
    assert Cell().build({"initial": images[0], "images": images[1:] * 1.0}).observed.tolist() == expected


def test_kernel_matches_the_direct_loop_at_full_size(summaries_at, assert_same_distribution):
    initial = Cell(kernel=False).build().observed[0].numpy()
    direct = direct_cell_loop(np.tile([0.35, 0.001], (500, 1)), initial, 144, 0)
    assert_same_distribution(summaries_at(Cell().build(), [0.35, 0.001], 3000), direct)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [True, False])
@pytest.mark.parametrize(
    ("initial", "theta"),
    [
        (lattice(5, 7, 6), [0.35, 0.05]),
        (lattice(6, 5, 1), [1.0, 0.9]),  # newborns add trials to the running phase
        (lattice(1, 6, 2), [0.8, 0.0]),  # most attempts leave the lattice
        (lattice(7, 1, 2), [0.0, 0.3]),
        (lattice(2, 3, 3), [0.5, 1.0]),  # it fills up
        (lattice(9, 15, 66), [0.1, 0.02]),  # more trials than one block of the kernel's binomial draw
    ],
)
def test_simulators_match_the_direct_loop(kernel, initial, theta, summaries_at, assert_same_distribution):
    direct = direct_cell_loop(np.tile(theta, (10_000, 1)), initial, 3, 0)
    model = Cell(kernel=kernel).build(still(initial, 3))
    assert_same_distribution(summaries_at(model, theta, 20_000 if kernel else 3000), direct)


@pytest.mark.parametrize("kernel", [True, False])
def test_a_lone_cell_walks_as_the_rules_say(kernel, summaries_at):
    initial = np.pad([[True]], 2)
    p, rows = 0.6, 20_000
    changes, cells = summaries_at(Cell(kernel=kernel).build(still(initial, 1)), [p, 0.0], rows).T
    at_home = (1 - p) ** 2 + p**2 / 4  # after two steps
    assert set(changes) == {0, 2} and set(cells) == {1}
    assert (changes == 0).mean() == pytest.approx(at_home, abs=4 * np.sqrt(at_home * (1 - at_home) / rows))


SOME = lattice(3, 4, 5)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"arr_0": SOME}, r"'initial' and 'images', but got \['arr_0'\]"),
        ({"initial": SOME, "images": np.stack([SOME] * 7, -1)}, "time first"),
        ({"initial": SOME, "images": np.zeros((0, 3, 4))}, "T at least 1"),
        (still(255 * SOME, 2), "not 255"),
        (still(np.where(SOME, 1, np.nan), 2), "not nan"),
        (still(np.zeros((3, 4)), 2), "at least one cell"),
        ({"initial": SOME, "images": lattice(3, 4, 2)[None]}, "never die"),
    ],
)
def test_unsuitable_lattices_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        Cell().build(data)
