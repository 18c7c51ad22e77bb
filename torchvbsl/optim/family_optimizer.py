"""The base of the optimizers that step along a family's natural gradient."""

from collections.abc import Generator, Iterable, Sequence
from typing import Any

from torch import Tensor, nn

from torchvbsl.devices import Scalar
from torchvbsl.families import Family
from torchvbsl.optim.guarded import Group, GuardedOptimizer
from torchvbsl.optim.search import Search, advance

Families = nn.Module | Iterable[nn.Module | Group]


class FamilyOptimizer(GuardedOptimizer):
    """An optimizer with one parameter group for each family: `families[i]` owns `param_groups[i]`.

    `q` is a family, a module that contains some, or an iterable of either. As in `torch.optim`, an item may
    be a dict with settings of its own, such as `{"params": family, "lr": 0.1}`.
    """

    def __init__(self, q: Families, defaults: dict[str, Any]) -> None:
        self.families: list[Family] = []
        items = q if isinstance(q, Iterable) and not isinstance(q, nn.Module | dict) else [q]
        super().__init__([item if isinstance(item, dict) else {"params": item} for item in items], defaults)

    def add_param_group(self, param_group: Group) -> None:
        """Adds a group for each family in `param_group["params"]`, which is a family or holds some."""
        module = param_group.get("params")
        if isinstance(module, list | tuple) and all(isinstance(item, nn.Module) for item in module):
            module = nn.ModuleList(module)
        if not isinstance(module, nn.Module):
            raise TypeError(
                f"{type(self).__name__} needs the family itself, for its Fisher matrix, but got a "
                f"{type(module).__name__}. Pass q, not q.parameters(); AdaptiveRate takes plain parameters."
            )
        families = dict.fromkeys(_outermost_families(module))
        if not families:
            raise ValueError(
                f"This {type(module).__name__} contains no variational family. Give it one from "
                "torchvbsl.families, or train its weights with AdaptiveRate or a stock optimizer."
            )
        for family in families:
            super().add_param_group({**param_group, "params": list(family.parameters())})
            self.families.append(family)

    def _direction(self, index: int, gradients: list[Tensor | None]) -> list[Tensor]:
        """The direction of steepest descent in the Fisher metric."""
        family = self.families[index]
        present = [gradient for gradient in gradients if gradient is not None]
        if len(present) == len(gradients):
            return [-part for part in family.natural_gradient(present)]
        return [-part for part in family.partial_natural_gradient(gradients)]

    def _searched(
        self, index: int, direction: Sequence[Tensor], search: Search, rounds: int, *figures: Scalar
    ) -> Generator[list[Scalar], list[float], tuple[float, list[Tensor] | None, list[float]]]:
        """Runs a search for the step size, as part of a `Step`.

        Returns the size, the parameter values after that step (`None` if invalid), and `figures` as Python
        numbers. Only a search that needs more than `rounds` rounds waits for a GPU a second time.
        """
        family = self.families[index]
        best, final = advance(search, rounds)
        values = family.moved(direction, best)
        size, found, valid, *numbers = yield [best, final, family.validity(values), *figures]
        if found:
            return size, values if valid else None, numbers
        size = next(float(best) for best, final in search if final)
        return size, self._valid_values(index, direction, size), numbers

    def _valid_values(self, index: int, direction: Sequence[Tensor], step_size: float) -> list[Tensor] | None:
        """The parameter values after a step, or `None` if invalid once rounded. It waits for a GPU."""
        values = self.families[index].moved(direction, step_size)
        return values if self.families[index].is_valid(values) else None

    def _assign(self, index: int, values: Sequence[Tensor]) -> None:
        for parameter, value in zip(self.param_groups[index]["params"], values, strict=True):
            parameter.copy_(value)

    def state_dict(self) -> dict[str, Any]:
        """The state, with an entry under every parameter, as a distributed checkpoint requires.

        A family's real state is under its first parameter.
        """
        content = super().state_dict()
        if content["state"]:
            numbers = [number for group in content["param_groups"] for number in group["params"]]
            content["state"] = {number: content["state"].get(number) or {"step": 0} for number in numbers}
        return content

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "families": self.families}


def _outermost_families(module: nn.Module) -> list[Family]:
    """The families in `module`, without those inside another family, which steps them itself."""
    if isinstance(module, Family):
        return [module]
    return [family for child in module.children() for family in _outermost_families(child)]
