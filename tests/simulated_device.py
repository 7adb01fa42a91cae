"""A second device for machines without a GPU: its data is on the CPU, and its rules are CUDA's.

- An operation refuses tensors from both devices, except CPU scalars and CPU indices.
- A random generator must be on the device of its result.
- NumPy cannot read a tensor until it is moved to the CPU.
- Operations are counted, and so are those for which CUDA would make the host wait.
- What CUDA refuses under `use_deterministic_algorithms` is refused, and so is a triangular solve
  that is wide enough for CUDA to get it wrong.
- `cholesky_ex` reports no failure for a matrix with NaN.

Unlike the meta device it has values, so code that branches on them runs. It does not simulate
sparse tensors, `torch.func`, streams, memory or CUDA's own rounding. It rests on private hooks of
torch, and `AVAILABLE` is false on a version that lacks them. It is false beside a GPU too, whose
place as torch's one accelerator it would take.
"""

import contextlib
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _python_dispatch, backend_registration

NAME = "simulated"
CPU = torch.device("cpu")
AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
AVAILABLE = AVAILABLE and not torch.cuda.is_available()
if AVAILABLE:
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    DEVICE = torch.device(NAME, 0)

# Their result is a Python number, or has a shape or an error status that depends on the values.
WAITING = {
    *("_local_scalar_dense", "is_nonzero", "equal", "allclose"),
    *("nonzero", "masked_select", "bincount", "_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_check_errors", "_linalg_svd", "_linalg_eigh", "linalg_lstsq"),
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
NOT_DETERMINISTIC = {"median.dim", "nanmedian.dim", "kthvalue.default", "histc.default"}
WIDEST_SOLVE = 524_280  # columns

_wait_logs, _operation_logs = [], []
_device_generators = {}  # by their address in C++, which is all that an operation sees of them
_HostGenerator = torch.Generator


@contextlib.contextmanager
def simulation():
    """Tensors can be made on the device, and moved to it, inside this context."""
    with (
        torch.autograd.set_multithreading_enabled(False),  # the device has no thread of its own
        mock.patch.object(torch, "Generator", _Generator),
        _PythonCalls(),
        _Operations(),
    ):
        yield DEVICE


def counting_waits():
    """Gives a list, which gains the name of each operation that waits for the device."""
    return _logging(_wait_logs)


def counting_operations():
    """The same for each operation on the device, except views, which launch nothing."""
    return _logging(_operation_logs)


@contextlib.contextmanager
def _logging(logs):
    logs.append(log := [])
    try:
        yield log
    finally:
        logs.pop()


class DeviceTensor(Tensor):
    """A tensor that claims to be on the device. `host` holds its values."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        tensor = Tensor._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=DEVICE, **layout
        )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})

    # torch gives a subclass none of the following.

    def __repr__(self):
        return f"DeviceTensor({self.host})"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __deepcopy__(self, memo):
        if not self.is_leaf:
            raise RuntimeError("Only tensors created explicitly support deepcopy.")
        memo[id(self)] = copy = self.detach().clone().requires_grad_(self.requires_grad)
        vars(copy).update(vars(self), host=copy.host)
        return copy

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)  # it comes back on the CPU

    def data_ptr(self):
        return self.host.data_ptr()

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(
                f"can't convert {DEVICE} device type tensor to numpy. Use Tensor.cpu()."
            )
        return self.detach().cpu().numpy()


class _AnyGenerator(type(_HostGenerator)):
    def __instancecheck__(cls, value):
        return isinstance(value, _HostGenerator)


class _Generator(_HostGenerator, metaclass=_AnyGenerator):
    """Stands for `torch.Generator`, and remembers which were asked for on the device."""

    def __new__(cls, device="cpu"):
        generator = _HostGenerator(CPU if _is_device(device) else device)
        if _is_device(device):
            _device_generators[generator._cdata] = generator
        return generator


def _is_device(value):
    return isinstance(value, str | torch.device) and str(value).startswith(NAME)


def _mapped(fn, nested):
    """`fn` of each item in nested lists and tuples."""
    if type(nested) in (list, tuple):
        return type(nested)(_mapped(fn, item) for item in nested)
    return fn(nested)


def _tensors_in(nested):
    if type(nested) in (list, tuple):
        return [tensor for item in nested for tensor in _tensors_in(item)]
    return [nested] if isinstance(nested, Tensor) else []


def _on_host(value):
    if isinstance(value, DeviceTensor):
        return value.host
    return CPU if isinstance(value, torch.device) and value.type == NAME else value


def _run(operation, args, kwargs):
    """One operation of torch's dispatcher: check it, count it, and do it on the CPU."""
    tensors = _tensors_in([args, list(kwargs.values())])
    resident = [tensor for tensor in tensors if isinstance(tensor, DeviceTensor)]
    name, target = operation.overloadpacket.__name__, kwargs.get("device")
    if name == "copy_":
        target = args[0].device
    stays = bool(resident) if target is None else _is_device(target)
    generator = kwargs.get("generator")
    if generator is not None and (generator._cdata in _device_generators) != stays:
        raise RuntimeError(f"{name}: the generator and the result are on different devices.")
    if not resident and not stays:
        return operation(*args, **kwargs)

    if 0 < len(resident) < len(tensors) and name != "copy_":
        _check_mixture(name, operation._schema.is_mutable, args, tensors)
    if operation.__name__ in NOT_DETERMINISTIC:
        raise RuntimeError(f"{operation.__name__} is not deterministic on this device.")
    if name == "linalg_solve_triangular" and args[1].shape[-1] > WIDEST_SOLVE:
        raise RuntimeError(f"{name}: too many columns for this device.")
    for log in () if operation.is_view else _operation_logs:
        log.append(name)
    if resident and (not stays or _waits(name, args, kwargs)):
        for log in _wait_logs:
            log.append(name)
    options = {key: _mapped(_on_host, value) for key, value in kwargs.items()}
    result = operation(*_mapped(_on_host, args), **options)
    if name == "linalg_cholesky_ex":
        result[1].masked_fill_(args[0].host.isnan().any(-1).any(-1), 0)
    if not stays:
        return result
    if torch.Tag.inplace_view in operation.tags:  # as squeeze_, after which the shapes must agree
        wrapped = DeviceTensor(result)
        return _python_dispatch.return_and_correct_aliasing(operation, args, kwargs, wrapped)
    written = {id(t.host): t for t in resident} if operation._schema.is_mutable else {}

    def on_device(value):
        if not isinstance(value, Tensor):
            return value
        return written[id(value)] if id(value) in written else DeviceTensor(value)

    return _mapped(on_device, result)


def _check_mixture(name, in_place, args, tensors):
    """Raise unless CUDA allows the CPU tensors among these."""
    strangers = [tensor for tensor in tensors if not isinstance(tensor, DeviceTensor)]
    first_on_host = isinstance(args[0], Tensor) and not isinstance(args[0], DeviceTensor)
    if name in INDEXING and not first_on_host:
        strangers = [t for t in strangers if not any(t is index for index in args[1])]
    takes_scalars = name not in ("cat", "stack") and not (
        first_on_host and (in_place or name in INDEXING)
    )
    if any(tensor.dim() or not takes_scalars for tensor in strangers):
        shapes = [tuple(tensor.shape) for tensor in strangers]
        raise RuntimeError(
            f"{name}: expected all tensors on {DEVICE}, but {shapes} are on the CPU."
        )


def _waits(name, args, kwargs):
    if name in INDEXING:
        return any(isinstance(i, DeviceTensor) and i.dtype == torch.bool for i in args[1])
    return name in WAITING or (name == "repeat_interleave" and not kwargs.get("output_size"))


class _Operations(_python_dispatch.TorchDispatchMode):
    """Also catches the operations that have no tensor on the device yet, as `torch.ones` has."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled here, and the guard against that is slow

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})


class _PythonCalls(TorchFunctionMode):
    """Where torch would build a tensor of Python's numbers on the device, it does so on the CPU."""

    def __torch_function__(self, fn, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if fn in (torch.tensor, torch.as_tensor):
            return _from_data(fn, *args, **kwargs)
        if not args or not isinstance(args[0], DeviceTensor):
            return fn(*args, **kwargs)
        tensor, *rest = args
        if fn is Tensor.new_tensor:
            options = {"dtype": tensor.dtype, "device": DEVICE} | kwargs
            return _from_data(torch.tensor, *rest, **options)
        if fn is torch.unravel_index:
            return tuple(part.to(DEVICE) for part in fn(tensor.host, *rest, **kwargs))
        if fn in (Tensor.__getitem__, Tensor.__setitem__):
            index, *values = rest
            index = tuple(map(_as_index, index)) if type(index) is tuple else _as_index(index)
            values = [
                v if torch.is_tensor(v) else torch.tensor(v, dtype=tensor.dtype) for v in values
            ]
            return fn(tensor, index, *values)
        if fn == Tensor.data.__set__:
            tensor.host = rest[0].host
        return fn(*args, **kwargs)


def _from_data(fn, data, *, device=None, requires_grad=False, **options):
    if fn is torch.as_tensor and isinstance(data, Tensor):
        return data.to(device=device, **options)
    if device is None and any(isinstance(item, DeviceTensor) for item in _tensors_in(data)):
        device = DEVICE
    data = _mapped(lambda item: item.detach().cpu() if type(item) is DeviceTensor else item, data)
    tensor = fn(data, device=CPU if _is_device(device) else device, **options)
    tensor = tensor.to(DEVICE) if _is_device(device) else tensor
    return tensor.requires_grad_() if requires_grad else tensor


def _as_index(index):
    if isinstance(index, list | tuple | range) or (isinstance(index, np.ndarray) and index.ndim):
        return torch.as_tensor(index, dtype=None if len(index) else torch.long, device=CPU)
    return index
