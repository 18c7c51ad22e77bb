"""Signs that a simulator repeats its noise, from twin calls that differ in their seeds alone."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvbsl.simulation.job import Outcome

_LIBRARIES = ("torch", "NumPy", "random")


def refuse_global_reseeding(twins: Sequence[Outcome]) -> None:
    """Refuses a simulator that reseeds a global generator, which leaves twin calls in the same state."""
    for first, second in zip(twins[::2], twins[1::2], strict=True):
        for library, one, other in zip(
            _LIBRARIES, first.generators or (), second.generators or (), strict=False
        ):
            if one == other:
                raise ValueError(
                    f"The simulator reseeds the global generator of {library}, so its calls repeat the same "
                    "noise. Remove that seeding: `fit` seeds every call, and `seed=` makes a fit repeatable."
                )


def fixed_seed_warning(first: Outcome, second: Outcome) -> str | None:
    """A warning if both calls seeded a generator with the same seed, or else None.

    This is not an error, since the generator may draw a fixed design and no noise.
    """
    places = sorted(
        {place for seed, place in (first.seedings or {}).items() if seed in (second.seedings or {})}
    )
    if not places:
        return None
    return (
        f"The simulator reseeds a generator with the same seed in every call ({'; '.join(places)}). Noise "
        "drawn from it is frozen, which makes the posterior too narrow and biased. Use the global "
        "generators or per_draw's rng, and draw whatever should stay fixed outside the simulator."
    )


def copied_generator_warning(one: Tensor, other: Tensor, pilot: Tensor) -> str | None:
    """A warning if two new workers gave the same noise, or else None.

    `one` and `other` are their summaries at the same θ. The `pilot`'s summaries show which columns are
    continuous, and so cannot agree by chance.
    """
    if len(pilot) < 16 or not torch.equal(one, other):
        return None
    seen_once = (torch.cat([pilot, one]).sort(0).values.diff(dim=0) != 0).all(0)
    if not (seen_once & (one != one.round()).all(0)).any():
        return None
    return (
        "Two workers gave the same noise: the simulator keeps a generator of its own, and each worker has a "
        "copy in the same state. The posterior may be wrong. Use the global generators or per_draw's rng."
    )
