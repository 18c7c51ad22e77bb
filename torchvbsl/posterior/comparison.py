"""Choosing between models by their evidence."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch

from torchvbsl.posterior.posterior import Posterior
from torchvbsl.run.run import InferenceWarning

if TYPE_CHECKING:
    from pandas import DataFrame


def compare(posteriors: Mapping[str, Posterior]) -> "DataFrame":
    """A table of each model's `log_evidence`, `log_evidence_error`, and `probability` at even prior odds.

    The evidence is that of the summaries, so all fits must have used the same summaries.
    """
    import pandas as pd

    if not (
        isinstance(posteriors, Mapping)
        and posteriors
        and all(isinstance(p, Posterior) for p in posteriors.values())
    ):
        raise TypeError("compare needs a dict from names to posteriors, such as {'a': first, 'b': second}.")
    evidences = {
        name: found for name, posterior in posteriors.items() if (found := posterior.settled_evidence())
    }
    for name in posteriors.keys() - evidences.keys():
        raise ValueError(
            f"{name!r} has no evidence. That takes the default method and a fit that reached the posterior, "
            "and summaries that are Gaussian, or at most 20 with none observed at an atom, or raw data that "
            "were read as a series, a sample, an image or readings."
        )
    first, ours = next((name, evidence["summaries"]) for name, evidence in evidences.items())
    for name, evidence in evidences.items():
        theirs = evidence["summaries"]
        if theirs.shape != ours.shape or not torch.allclose(
            theirs, ours, 1e-4, 1e-6 * float(ours.abs().median())
        ):
            raise ValueError(
                f"{first!r} and {name!r} were fitted to different summaries, so their evidences do not "
                "compare. Use the same data and summary for both, without any that a fit says it left out."
            )
        if not posteriors[name].converged:
            sentence = (
                f"The fit of {name!r} did not converge, so its evidence may be further off than stated."
            )
            warnings.warn(sentence, InferenceWarning, stacklevel=2)
    values = torch.tensor(
        [evidence["value"] for evidence in evidences.values()], dtype=torch.float64, device="cpu"
    )
    columns = {
        "log_evidence": values.tolist(),
        "log_evidence_error": [evidence["error"] for evidence in evidences.values()],
        "probability": values.softmax(0).tolist(),
    }
    return pd.DataFrame(columns, index=list(evidences))
