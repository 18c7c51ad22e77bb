"""Modules that hold only tensors and plain values, so that they are saved and rebuilt without any code."""

import copy
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)

_OF_EVERY_MODULE = frozenset(vars(nn.Module()))


class TensorModule(nn.Module):
    """A module in which every tensor attribute is a buffer, so that `to` and `state_dict` cover it."""

    kinds: ClassVar[dict[str, type["TensorModule"]]] = {}
    """Every subclass, under the name by which a saved module refers to it."""

    def __init_subclass__(cls) -> None:
        TensorModule.kinds[cls.__name__] = cls

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            vars(self).pop(name, None)
            self._buffers[name] = value
        else:
            super().__setattr__(name, value)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


def module_list(modules: Iterable[Module]) -> Sequence[Module]:
    """An `nn.ModuleList` whose members keep their type."""
    return cast(Sequence[Module], nn.ModuleList(modules))


def to_tensors(module: nn.Module) -> Any:
    """The module as nested dicts and lists of tensors and plain values, which `torch.save` can hold.

    A module of the user's own contributes its `state_dict` alone.
    """
    if isinstance(module, nn.ModuleList):
        return [to_tensors(part) for part in module]
    if not isinstance(module, TensorModule):
        return {"state_dict": dict(module.state_dict())}
    return {
        "kind": type(module).__name__,
        "values": {name: value for name, value in vars(module).items() if name not in _OF_EVERY_MODULE},
        "buffers": dict(module.named_buffers(recurse=False, remove_duplicate=False)),
        "parameters": {
            name: value.detach().clone() for name, value in module.named_parameters(recurse=False)
        },
        "modules": {name: to_tensors(part) for name, part in module.named_children()},
    }


def from_tensors(content: Any, own: nn.Module | None = None) -> Any:
    """Rebuilds the module that `to_tensors` described. A user's part is loaded into a copy of `own`."""
    if isinstance(content, list):
        return nn.ModuleList(from_tensors(part, own) for part in content)
    if "state_dict" in content:
        assert own is not None
        other = copy.deepcopy(own)
        other.load_state_dict(content["state_dict"])
        return other
    kind = TensorModule.kinds[content["kind"]]
    module = kind.__new__(kind)
    nn.Module.__init__(module)
    parameters = {name: nn.Parameter(value.clone(), False) for name, value in content["parameters"].items()}
    parts = {name: from_tensors(part, own) for name, part in content["modules"].items()}
    for name, value in (content["values"] | content["buffers"] | parameters | parts).items():
        setattr(module, name, value)
    return module
