"""Finding the backbone that a model names: a class that the user has imported, or a network of timm."""

import inspect
import re
import sys
from collections.abc import Iterable
from statistics import fmean
from typing import Any

from torch import Tensor, nn

from scd_dl.errors import IMPORT_HINT, ScdError, require
from scd_dl.nn.scaling import Standardise

TIMM, RESIDUAL, ENCODER = "timm/", "resnet", "encoder"
# The mean and the standard deviation of ImageNet's pixels, on a scale from 0 to 1.
_PIXEL_MEAN, _PIXEL_SD = 0.449, 0.226


class ImageScaler(Standardise):
    """Gives images (B, channels, H, W) the mean and the spread of those that a timm network learned from.

    Args:
        published: The network's `pretrained_cfg`, which says how its photographs were normalised.
    """

    def __init__(self, published: dict[str, Any]) -> None:
        super().__init__((1, 1, 1))
        shift, divisor = fmean(published["mean"]), fmean(published["std"])
        self.wanted_mean, self.wanted_sd = (_PIXEL_MEAN - shift) / divisor, _PIXEL_SD / divisor

    def fit(self, batches: Iterable[Tensor]) -> None:
        super().fit(batches)
        self.scale *= self.wanted_sd
        self.mean -= (self.wanted_mean / self.scale).nan_to_num(0, 0, 0)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # A model of release 0.3 has no scaler, and was trained on the images as they are.
        for name, identity in Standardise(self.mean.shape).named_buffers():
            state_dict.setdefault(prefix + name, identity)
        super()._load_from_state_dict(state_dict, prefix, *args)


def is_own(name: str | None) -> bool:
    """Return whether a backbone's name is that of a user's class."""
    return name is not None and name not in (RESIDUAL, ENCODER) and not name.startswith(TIMM)


def class_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def find_backbone(name: str) -> type[nn.Module]:
    """Return the class of this dotted name. Nothing is imported, since the name may come from a file."""
    parts, found = name.split("."), None
    for depth in range(1, len(parts)):
        if (module := sys.modules.get(".".join(parts[:depth]))) is not None:
            found = module
            for part in parts[depth:]:
                found = getattr(found, "__dict__", {}).get(part)
    require(found is not None, f"unknown backbone {name!r}. {IMPORT_HINT}")
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise ScdError(f"backbone {name}: is not a subclass of torch.nn.Module")
    arguments = (inspect.signature(each.__init__).parameters for each in found.__mro__)
    require(
        any("in_channels" in each for each in arguments), f"backbone {name}: takes no argument in_channels"
    )
    return found


def _timm(name: str, in_channels: int, pretrained: bool) -> nn.Module:
    # timm would read a prefix such as `hf-hub:` as an address to fetch from.
    require(re.fullmatch(r"[\w.-]+", name), f"backbone {TIMM}{name}: is not the name of a timm model")
    try:
        import timm
    except (ImportError, RuntimeError) as error:
        fault = f"needs the `timm` extra, with the torchvision that suits this torch ({error})"
        raise ScdError(f"backbone {TIMM}{name}: {fault}; run `pip install 'scd-dl[timm]'`") from error
    try:
        return timm.create_model(name, pretrained, in_chans=in_channels, num_classes=0)
    except Exception as error:  # An unknown name, and a failed download, come as many types.
        what = "its weights cannot be fetched from Hugging Face" if pretrained else "cannot be built"
        raise ScdError(f"backbone {TIMM}{name}: {what}: {str(error).strip().splitlines()[0]}") from error


def make_backbone(
    name: str, in_channels: int, settings: dict[str, Any], pretrained: bool = False
) -> nn.Module:
    """Return a new backbone. Only `pretrained`, which is for timm's networks, can cause a download."""
    if name.startswith(TIMM):
        require(not settings, f"backbone {name}: takes no backbone_args")
        return _timm(name.removeprefix(TIMM), in_channels, pretrained)
    kind = find_backbone(name)
    try:
        return kind(in_channels=in_channels, **settings)
    except Exception as error:  # It is the user's code, and may fail in any way.
        raise ScdError(f"backbone {name}: cannot be built: {type(error).__name__}: {error}") from error
