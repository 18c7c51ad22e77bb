"""A stand-in for CUDA: CPU tensors that say they are on a GPU, with CUDA's rules and a count of its waits.

A wait is a call at which the host stands still until the GPU has caught up: those that
`torch.cuda.set_sync_debug_mode` reports. Values are computed on the CPU, so this says nothing of speed.
"""

import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _device
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
_TORCH = str(Path(torch.__file__).parent)
_WAITING = {
    *("_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive", "histc", "_linalg_check_errors", "_linalg_eigh"),
    *("_linalg_svd", "linalg_eig", "linalg_lstsq", "linalg_pinv", "linalg_matrix_exp"),
}
_INDEXING = ("__getitem__", "__setitem__", "index_put_", "index_put")
_ANY_DEVICES = ("_has_compatible_shallow_copy_type", "__set__", "_parse_to", "view_as", "expand_as")


def on_gpu(value):
    with torch._C.DisableTorchFunction():
        dense = isinstance(value, Tensor) and torch._C._has_storage(value)
        return dense and getattr(value.untyped_storage(), "on_gpu", False)


def _tensors(*nested):
    return [leaf for leaf in tree_leaves(nested) if isinstance(leaf, Tensor)]


class FakeGPU:
    """A context in which `device="cuda"` works. An operation on both devices raises, as it does there."""

    def __init__(self, devices=1):
        self.waits = []
        """The place of each."""
        self.current, self.devices = 0, devices
        self.generator = torch.Generator()
        self.generator.seed()
        self.started = self.computing = False
        """Whether CUDA has been used yet, and whether the torch call under way is the GPU's."""

    def __enter__(self):
        replaced = {
            "is_available": lambda: True,
            "is_initialized": lambda: self.started,
            "device_count": lambda: self.devices,
            "current_device": lambda: self.current,
            "set_device": self._select,
            "_exchange_device": self._exchange,
            "_maybe_exchange_device": self._exchange,
            "manual_seed": self._seed,
            "manual_seed_all": self._seed,
            "get_rng_state": lambda device=None: self.generator.get_state(),
            "set_rng_state": lambda state, device=None: self.generator.set_state(state),
            "get_rng_state_all": lambda: [self.generator.get_state()],
            "set_rng_state_all": lambda states: self.generator.set_state(states[0]),
            "get_device_capability": lambda device=None: (7, 0),
            "get_device_name": lambda device=None: "none",
            "is_current_stream_capturing": lambda: False,
            "synchronize": lambda device=None: self.wait(),
            "empty_cache": lambda: None,
        }
        self._stack = stack = ExitStack()
        stack.enter_context(patch.multiple(torch.cuda, **replaced))
        stack.enter_context(patch.object(torch.serialization, "default_restore_location", _restored))
        stack.enter_context(_Operations(self))
        stack.enter_context(_Functions(self))
        return self

    def __exit__(self, *error):
        self._stack.close()

    @contextmanager
    def counting(self):
        """Gives a `Counter`, which on leaving holds the places of the waits within."""
        places, before = Counter(), len(self.waits)
        yield places
        places.update(self.waits[before:])

    def wait(self):
        frame = sys._getframe(1)
        while frame.f_code.co_filename == __file__ or frame.f_code.co_filename.startswith(_TORCH):
            frame = frame.f_back
        self.waits.append(f"{'/'.join(Path(frame.f_code.co_filename).parts[-2:])}:{frame.f_lineno}")

    def _seed(self, seed):
        """A real GPU draws other numbers than the CPU does from the same seed."""
        self.generator.manual_seed(seed ^ 0x5EED)

    def _select(self, device):
        self.current = device if isinstance(device, int) else torch.device(device).index or 0

    def _exchange(self, index):
        earlier, self.current = self.current, self.current if index < 0 else index
        return earlier


def _restored(storage, location):
    storage.on_gpu = location.startswith("cuda")
    return storage


def _is_gpu(device):
    return isinstance(device, int) or torch.device(device).type == "cuda"


class _Functions(TorchFunctionMode):
    """Decides the device of each call, as Python code sees it."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            answers = {"device": CUDA, "is_cuda": True, "is_cpu": False}
            attribute = getattr(function.__self__, "__name__", "")
            return answers[attribute] if attribute in answers and on_gpu(args[0]) else function(*args)
        if name in _ANY_DEVICES or function is torch.device:
            return function(*args, **kwargs)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._moved(name, args[0], args[1:], kwargs)
        inputs = _tensors(args, kwargs)
        computing = any(map(on_gpu, inputs))
        if computing and name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
        if _device.CURRENT_DEVICE and function in _device._device_constructors():
            kwargs["device"] = kwargs.get("device") or _device.CURRENT_DEVICE
        if kwargs.get("device") is not None:
            computing = _is_gpu(kwargs["device"])
            kwargs["device"] = CPU if computing else kwargs["device"]
            if name in ("as_tensor", "asarray", "tensor") and isinstance(args[0], Tensor):
                return self._moved("to", function(*args, **kwargs), [CUDA if computing else CPU], {})
        elif name == "copy_":
            if on_gpu(args[0]) != on_gpu(args[1]) and not kwargs.get("non_blocking"):
                self.gpu.wait()
        elif computing:
            self._refuse_mixing(name, args, inputs)
        copies = name in ("tensor", "new_tensor", "tolist") or (name == "as_tensor" and not on_gpu(args[0]))
        if computing and copies:
            self.gpu.wait()
        if computing and isinstance(kwargs.get("generator"), torch.Generator):
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        return self._call(computing, function, args, kwargs, inputs)

    def _call(self, computing, function, args, kwargs, inputs):
        self.gpu.computing, self.gpu.started = computing, self.gpu.started or computing
        try:
            result = function(*args, **kwargs)
        finally:
            self.gpu.computing = False
        if computing:
            _tag(result, inputs)
        return result

    def _refuse_mixing(self, name, args, inputs):
        strays = [tensor for tensor in inputs if tensor.ndim and not on_gpu(tensor)]
        if name in _INDEXING and on_gpu(args[0]):
            lists = [i for i in (args[1] if isinstance(args[1], tuple) else args[1:2]) if isinstance(i, list)]
            for _ in strays + lists:  # an index on the host is copied over first
                self.gpu.wait()
            strays = [tensor for tensor in _tensors(args[2:]) if tensor.ndim and not on_gpu(tensor)]
        elif name in ("cat", "stack") or (name.endswith("_") and name[-2] != "_" and not on_gpu(args[0])):
            strays = [tensor for tensor in inputs if not on_gpu(tensor)] * (not name.startswith("_foreach"))
        if strays:
            raise RuntimeError(f"Expected all tensors to be on the same device, but {name} got cuda and cpu.")

    def _moved(self, name, tensor, args, kwargs):
        other = args[0] if args and isinstance(args[0], Tensor) else None
        copy, quiet = kwargs.pop("copy", False), kwargs.pop("non_blocking", False)
        if name in ("cpu", "cuda"):
            arrives, dtype = name == "cuda", None
        elif other is not None:
            arrives, dtype = on_gpu(other), other.dtype
        else:
            device, dtype, in_place, _ = torch._C._nn._parse_to(*args, **kwargs)
            arrives, quiet = on_gpu(tensor) if device is None else _is_gpu(device), quiet or in_place
        crosses = arrives != on_gpu(tensor)
        if crosses and not quiet:
            self.gpu.wait()
        if crosses and quiet and not arrives:
            raise RuntimeError("A copy to the host that does not wait may be read before it has arrived.")
        settings = {"dtype": dtype or tensor.dtype, "copy": copy or crosses}
        return self._call(arrives, Tensor.to, [tensor], settings, [tensor])


class _Operations(TorchDispatchMode):
    """Sees the operations within each call, backward passes included."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        gpu, kwargs = self.gpu, kwargs or {}
        if not gpu.computing:
            return operation(*args, **kwargs)
        with torch._C.DisableTorchFunction():
            if _waits(operation, args, kwargs):
                gpu.wait()
            with self._own_generator(torch.Tag.nondeterministic_seeded in operation.tags):
                result = operation(*args, **kwargs)
            _tag(result, _tensors(args, kwargs))
        return result

    @contextmanager
    def _own_generator(self, is_random):
        if not is_random:
            yield
            return
        hosts = torch.get_rng_state()
        torch.set_rng_state(self.gpu.generator.get_state())
        try:
            yield
        finally:
            self.gpu.generator.set_state(torch.get_rng_state())
            torch.set_rng_state(hosts)


def _waits(operation, args, kwargs):
    name = operation.overloadpacket.__name__
    if name == "index" or name.lstrip("_").startswith("index_put"):
        masks = [index for index in args[1] if index is not None and index.dtype == torch.bool]
        fills = name != "index" and len(_tensors(args[1])) == 1 and args[2].numel() == 1
        return bool(masks) and not (fills and not on_gpu(args[2]))
    if name == "normal":  # it checks that the sds are not negative
        return on_gpu(args[1])
    if name == "repeat_interleave":
        return operation.__name__.endswith("Tensor") and kwargs.get("output_size") is None
    return name in _WAITING and any(map(on_gpu, _tensors(args)))


def _tag(result, inputs):
    """New memory is the GPU's. A view stays where its base is."""
    with torch._C.DisableTorchFunction():
        old = [tensor.untyped_storage() for tensor in inputs if torch._C._has_storage(tensor)]
        for tensor in _tensors(result):
            if torch._C._has_storage(tensor) and all(tensor.untyped_storage() is not one for one in old):
                tensor.untyped_storage().on_gpu = True
