"""The refusal of parts, such as a family or an optimizer, that a sampler has no use for."""

from collections.abc import Collection
from typing import Any, Protocol, Self


class ChosenParts(Protocol):
    """What a sampler needs to know of the user's choices."""

    likelihood: Any

    def chosen(self) -> list[str]: ...

    def with_defaults(self, **defaults: Any) -> Self: ...


def refuse_parts(parts: ChosenParts, method: str, allowed: Collection[str] = ()) -> None:
    if unused := [kind for kind in parts.chosen() if kind not in allowed]:
        raise ValueError(
            f"method={method!r} draws samples and has no use for a choice of {' or '.join(unused)}. "
            "Leave that unset, or use a variational method such as 'vbsl'."
        )
