"""A device that keeps CUDA's rules and computes on the CPU.

It is torch's spare backend, whose tensors each wrap one on the CPU. As CUDA does, it refuses mixed devices,
``.numpy()`` and a CPU generator. It also records where a GPU would wait for the host, or the host for it. Unlike CUDA,
it draws the CPU's random numbers, so that its results can be held against the CPU's, and it has no
generator of its own.
"""

import sys
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from unittest.mock import patch

import torch
from lightning import Callback
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.trainer.connectors import accelerator_connector, callback_connector
from torch.utils import backend_registration

NAME = "testgpu"
aten = torch.ops.aten

_FACTORIES = (
    *("empty", "empty_strided", "zeros", "ones", "full", "scalar_tensor", "eye", "arange", "linspace", "logspace"),
    *("rand", "randn", "randint", "randperm", "tril_indices", "triu_indices"),
)
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}  # whose indices may be on the CPU
_NO_CPU_SCALARS = {aten.cat, aten.stack}
# These read a solver's status, or a result's size or value.
_WAITING = {aten._linalg_check_errors, aten._linalg_eigh, aten._linalg_svd, aten.linalg_lstsq}
_WAITING_TAGS = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}


@dataclass
class Usage:
    """What the device has done.

    Attributes:
        has_float64: False makes it refuse float64, as Apple's MPS does.
        operations: How many it has run.
        steps: The training steps of networks that were watched.
        stalls: How often each line made a host sync or a copy within those steps, logging aside. A fit's first
            step is left out, since it may set up what the others use.
    """

    has_float64: bool = True
    operations: int = 0
    steps: int = 0
    stalls: Counter = field(default_factory=Counter)
    in_step: bool = False


_usage = Usage()


def _record_stall(kind):
    """Count a sync or a copy under the innermost line of this package that led to it."""
    if not _usage.in_step:
        return
    places = []
    frame = sys._getframe()
    while frame:
        module = frame.f_globals.get("__name__", "")
        if "logger_connector" in module:
            return
        if module.startswith("solarnets."):
            places.append(f"{module}:{frame.f_lineno}")
        frame = frame.f_back
    _usage.stalls[f"{kind} at {places[0] if places else 'a line outside solarnets'}"] += 1


class DeviceTensor(torch.Tensor):
    """A tensor on the test device, whose values are those of ``host``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        if host.dtype == torch.float64 and not _usage.has_float64:
            raise TypeError(f"Cannot convert a tensor to float64, as {NAME} doesn't support it.")
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=torch.device(NAME, 0)
        )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _run(operator, *args, **(kwargs or {}))

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.host = other.host

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()

    def __repr__(self):
        return f"{self.host!r} on {NAME}"

    def __format__(self, specification):
        return format(self.detach().cpu(), specification)

    def __reduce_ex__(self, protocol):
        return self.host.__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copied = self.detach().clone().requires_grad_(self.requires_grad)
        if isinstance(self, torch.nn.Parameter):
            return torch.nn.Parameter(copied, self.requires_grad)
        return copied


def _tensors_in(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors_in(value)


def _on_host(value):
    if isinstance(value, list | tuple):
        return [_on_host(item) for item in value]
    return value.host if isinstance(value, DeviceTensor) else value


def _on_device(value):
    if isinstance(value, list | tuple):
        return type(value)(_on_device(item) for item in value)
    return DeviceTensor(value) if isinstance(value, torch.Tensor) else value


def _check_devices(operator, args, kwargs):
    """Beside tensors on the device, CUDA takes only scalars that are read, and indices, from the CPU."""
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
    operands = [*args, *kwargs.values()]
    if operator.overloadpacket in _INDEXING:
        del operands[1]
    takes_scalars = operator.overloadpacket not in _NO_CPU_SCALARS
    written = kwargs.get("out", args[0]) if operator._schema.is_mutable else None
    for tensor in _tensors_in(operands):
        is_read_scalar = takes_scalars and tensor.ndim == 0 and tensor is not written
        if not (isinstance(tensor, DeviceTensor) or is_read_scalar):
            raise RuntimeError(f"Expected all tensors to be on the same device, but {operator} found {NAME} and cpu")


@cache
def _always_waits(operator):
    return operator.overloadpacket in _WAITING or not _WAITING_TAGS.isdisjoint(operator.tags)


def _record_stalls(operator, args):
    if operator.overloadpacket not in _INDEXING:
        if _always_waits(operator):
            _record_stall("sync")
        return
    fills = operator.overloadpacket is not aten.index and args[2].numel() == 1  # CUDA makes it a masked_fill
    for index in _tensors_in(args[1]):
        if not isinstance(index, DeviceTensor):
            _record_stall("copy")
        elif index.dtype == torch.bool and not fills:
            _record_stall("sync")


def _copy(target, source, non_blocking=False):
    if not isinstance(target, DeviceTensor):
        _record_stall("sync")
    elif not isinstance(source, DeviceTensor):
        _record_stall("copy")
    _on_host(target).copy_(_on_host(source))
    return target


def _follow_host(tensor):
    """Take over the shape that an operation in place has given to the wrapped tensor."""
    host = tensor.host
    if (tensor.shape, tensor.stride()) != (host.shape, host.stride()):
        torch.Tensor.data.__set__(tensor, DeviceTensor(host))


def _run(operator, *args, **kwargs):
    _usage.operations += 1
    if operator is aten.copy_.default:
        return _copy(*args, **kwargs)
    if operator is aten._has_compatible_shallow_copy_type.default:
        return all(isinstance(tensor, DeviceTensor) for tensor in args)
    leaves_device = kwargs.get("device") is not None and kwargs["device"].type == "cpu"
    if not leaves_device:
        _check_devices(operator, args, kwargs)
        _record_stalls(operator, args)
    elif operator is aten._to_copy.default:
        _record_stall("sync")

    host_kwargs = {name: _on_host(value) for name, value in kwargs.items()}
    if "device" in kwargs:
        host_kwargs["device"] = torch.device("cpu")
    result = operator(*_on_host(args), **host_kwargs)
    if leaves_device:
        return result
    for given in _tensors_in([*args[:1], *kwargs.values()]):
        if operator._schema.is_mutable and result is _on_host(given):
            _follow_host(given)
            return given
    return _on_device(result)


class _Backend(backend_registration._DummyBackendModule):
    """What torch finds as ``torch.testgpu``."""

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)


@cache
def _register():
    """Make the backend known, for the rest of the process. Its kernels last as long as the returned library."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
    library = torch.library.Library("aten", "IMPL")
    for name in _FACTORIES:
        packet = getattr(aten, name)
        for overload in packet.overloads():
            operator = getattr(packet, overload)
            if "device" in [argument.name for argument in operator._schema.arguments]:
                library.impl(operator, partial(_run, operator), "PrivateUse1")
    # torch.tensor copies its values to the device without asking the subclass.
    library.impl("_copy_from", lambda source, target, non_blocking=False: _copy(target, source), "PrivateUse1")
    return library


class DeviceAccelerator(CUDAAccelerator):
    """Lightning's handle on the test device."""

    @staticmethod
    def is_available():
        return True

    @staticmethod
    def parse_devices(devices):
        return [0]

    @staticmethod
    def get_parallel_devices(devices):
        return [torch.device(NAME, 0)]

    def setup_device(self, device):
        assert device.type == NAME

    def setup(self, trainer):
        """There is no driver to prepare."""

    def teardown(self):
        """There is no cache to empty."""


class _StepWatch(Callback):
    """Marks each gradient step after the first, from the batch's arrival on the device to the optimiser's end."""

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        _usage.in_step = pl_module.automatic_optimization and trainer.global_step > 0
        _usage.steps += _usage.in_step

    def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
        _usage.in_step = False


def _load_script(load, file, map_location=None, **options):
    """TorchScript's loader swaps a tensor's storage, which a wrapped tensor would miss. So they move afterwards."""
    script = load(file, map_location="cpu", **options)
    for module in script.modules():
        for name, tensor in [*module._parameters.items(), *module._buffers.items()]:
            setattr(module, name, tensor.to(map_location))
    return script


@contextmanager
def simulated_gpu(has_float64=True):
    """Within it, ``accelerator=auto`` takes the test device, whose name is ``NAME``. Gives its :class:`Usage`."""
    global _usage
    _register()
    _usage = Usage(has_float64)
    connector = accelerator_connector._AcceleratorConnector
    with (
        patch.object(connector, "_choose_auto_accelerator", staticmethod(DeviceAccelerator)),
        patch.object(callback_connector, "_load_external_callbacks", lambda group: [_StepWatch()]),
        patch.object(torch.jit, "load", partial(_load_script, torch.jit.load)),
        torch.autograd.set_multithreading_enabled(False),  # autograd may have started its threads without this device
    ):
        yield _usage
