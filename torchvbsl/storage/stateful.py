"""Checkpointing for classes that list the attributes to save."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar, TypeVar


class Stateful:
    """Saves the attributes named in `saved`: tensors, plain Python values, or objects with a `state_dict`."""

    saved: ClassVar[tuple[str, ...]] = ()
    stored_as: Mapping[str, str] = MappingProxyType({})
    """The key in saved files of each attribute that has been renamed since a release."""

    def state_dict(self) -> dict[str, Any]:
        values = {self.stored_as.get(name, name): getattr(self, name) for name in self.saved}
        return {key: v.state_dict() if hasattr(v, "state_dict") else v for key, v in values.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self.saved:
            value = state[self.stored_as.get(name, name)]
            if hasattr(getattr(self, name), "load_state_dict"):
                getattr(self, name).load_state_dict(value)
            else:
                setattr(self, name, value)


Item = TypeVar("Item", bound=Stateful)


class StatefulList(list[Item]):
    """A list of `Stateful` objects, of fixed length, that are saved and restored together."""

    def state_dict(self) -> dict[str, Any]:
        return {"items": [item.state_dict() for item in self]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for item, saved in zip(self, state["items"], strict=True):
            item.load_state_dict(saved)
