"""A device that holds CPU values but keeps a GPU's rules, so that a GPU's faults show up without one.

Its tensors cannot meet CPU tensors or become NumPy arrays. It warns of each wait for the device as CUDA can,
and notes each product that torch would hand to Triton. Registering a device cannot be undone, so only a
process of its own imports this module.
"""

import traceback
import warnings

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils import _pytree, backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

from scripts.gpu.setting import Setting

backend_registration._setup_privateuseone_for_python_backend("pretend")
torch._C._set_only_lift_cpu_tensors(True)
torch.autograd.set_multithreading_enabled(False)

DEVICE = torch.device("pretend", 0)
aten = torch.ops.aten
# A GPU takes indices from the CPU too.
_INDEXING = (
    aten.index.Tensor,
    aten.index_put.default,
    aten.index_put_.default,
    aten._index_put_impl_.default,
)
_WAITING = (
    aten._local_scalar_dense.default,
    aten.nonzero.default,
    aten.equal.default,
    aten.masked_select.default,
    aten.bincount.default,
    aten._unique2.default,
    aten._linalg_check_errors.default,
)
triton = []
uploads = []


def _place():
    frames = [frame for frame, _ in traceback.walk_stack(None)]
    ours = next((frame for frame in frames if "/scd_dl/" in frame.f_code.co_filename), frames[0])
    return ours.f_code.co_filename, ours.f_lineno


def _wait():
    warnings.warn_explicit("called a synchronizing operation", UserWarning, *_place())


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        self.values_ = values
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _dispatch(op, args, kwargs or {})

    def __tensor_flatten__(self):
        return ["values_"], None

    @staticmethod
    def __tensor_unflatten__(inner, *_):
        return OnDevice(inner["values_"])

    def numpy(self, **_):
        raise TypeError("a tensor on a device cannot become a NumPy array")

    def tolist(self):
        _wait()
        return self.values_.tolist()

    def __format__(self, spec):
        return format(self.values_, spec)

    def __repr__(self):
        return f"OnDevice({self.values_})"

    def __reduce_ex__(self, protocol):
        return self.values_.detach().__reduce_ex__(protocol)


def _dispatch(op, args, kwargs):
    tensors = [leaf for leaf in _pytree.tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    there, target = any(isinstance(t, OnDevice) for t in tensors), kwargs.get("device")
    arriving = target is not None and torch.device(target).type == DEVICE.type
    if not there and not arriving:
        return op(*args, **kwargs)
    if op is aten._conj.default:  # The wrapper would lose the flag that marks a view as conjugate.
        return OnDevice(args[0].values_.conj_physical())
    copying, leaving = op is aten.copy_.default, target is not None and not arriving
    mixed = any(t.ndim and not isinstance(t, OnDevice) for t in tensors)
    written = (
        op._schema.is_mutable and isinstance(args[0], torch.Tensor) and not isinstance(args[0], OnDevice)
    )
    if (
        there
        and not copying
        and (written or (mixed and not (op in _INDEXING and isinstance(args[0], OnDevice))))
    ):
        raise RuntimeError(f"{op} expected all tensors to be on the same device")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{op} was given a generator of the CPU")
    if op is aten.bmm.default and args[0].shape[2] == 1:
        triton.append(_place())
    masked = op in _INDEXING and any(i is not None and i.dtype == torch.bool for i in args[1])
    # An upload waits too, unless it is asked not to. Indices that lie on the CPU are uploaded.
    uploading = mixed if there else op is aten._to_copy.default
    if uploading:
        uploads.append(max(t.numel() for t in tensors if not isinstance(t, OnDevice)))
    blocking = uploading and not (kwargs.get("non_blocking") or (copying and args[2:] == (True,)))
    if op in _WAITING or leaving or masked or blocking or (copying and written):
        _wait()
    plain, options = _pytree.tree_map_only(OnDevice, lambda t: t.values_, (args, kwargs))
    result = op(*plain, **options | ({"device": torch.device("cpu")} if arriving else {}))
    if copying:
        return args[0]
    if leaving or not op._schema.returns:
        return result
    result = _pytree.tree_map_only(torch.Tensor, OnDevice, result)
    aliasing = there and (op._schema.is_mutable or op.is_view)
    return return_and_correct_aliasing(op, args, kwargs, result) if aliasing else result


class Pretending(TorchDispatchMode):
    """Within this, tensors can be made on the device and moved to it."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return _dispatch(op, args, kwargs or {})


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class PretendSetting(Setting):
    def trainer_options(self, precision):
        strategy = SingleDeviceStrategy(DEVICE, _Accelerator())
        return {"accelerator": "auto", "strategy": strategy, "inference_mode": False}
