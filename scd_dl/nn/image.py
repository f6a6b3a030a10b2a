"""Grey time-frequency images of MODWPT bands."""

from typing import Literal, get_args

import numpy as np
from torch import Tensor, nn

from scd_dl.errors import ScdError, require
from scd_dl.nn._runtime import (
    at_least_float32,
    check_count,
    check_series,
    chunks,
    constant,
    exporting,
    full_precision,
    or_one,
    tracing,
    widest_float,
)
from scd_dl.nn.modwpt import MODWPT

ENERGY_FLOOR = 1e-6
ColourLimits = Literal["window", "symmetric", "band"]


class BandImage(nn.Module):
    """One square image a window: time runs to the right, and row 0 is the lowest band.

    The turbo image is that of Centeno-Bautista et al. (2025), https://doi.org/10.3390/computation13060130.

    Neither kind depends on a positive gain. Both are resized by area, and `turbo` interpolates between the
    map's 256 colours, so that rounding cannot change a pixel by a whole step.

    Args:
        kind: "turbo" scales the coefficients from their minimum to their maximum, colours them and takes the
            grey level, from 0 to 1. "log_energy" is ln(1e-6 + the band's energy in a pixel / the mean energy
            of the window), with the window's mean removed.
        size: Pixels a side.
        wavelet: The wavelet of the `MODWPT`.
        level: The depth of its packet tree.
        align: Move each band back by its own delay, so that an event is one vertical line.
        limits: Where the colour map of a turbo image ends. "window" is the minimum and the maximum of the
            coefficients, "symmetric" is plus and minus their largest magnitude, and "band" is each band's own
            minimum and maximum.

    Examples:
        >>> import torch
        >>> BandImage("log_energy", size=64, align=True)(torch.randn(2, 7680)).shape
        torch.Size([2, 64, 64])
    """

    def __init__(
        self,
        kind: Literal["turbo", "log_energy"],
        size: int = 128,
        wavelet: str = "db44",
        level: int = 5,
        align: bool = False,
        limits: ColourLimits = "window",
    ) -> None:
        super().__init__()
        require(kind in ("turbo", "log_energy"), f"image kind must be 'turbo' or 'log_energy', not {kind!r}")
        if limits not in get_args(ColourLimits):
            raise ScdError(f"colour limits must be 'window', 'symmetric' or 'band', not {limits!r}")
        check_count(size, "size")
        self.limits = limits
        self.kind = kind
        self.size = size
        self.transform = MODWPT(wavelet, level, align)

    def forward(self, x: Tensor) -> Tensor:
        """Draw windows (..., N).

        Returns:
            The images (..., size, size), in at least float32.
        """
        check_series(x, "BandImage")
        windows = at_least_float32(x).reshape(-1, x.shape[-1])
        draw = self._turbo if self.kind == "turbo" else self._log_energy
        with full_precision(x):
            if exporting():
                images = draw(windows.double()).to(windows.dtype)
            else:
                images = windows.new_empty(len(windows), self.size, self.size)
                for rows in chunks(windows, self.transform.n_bands * x.shape[-1]):
                    images[rows] = draw(windows[rows])
        return images.reshape(*x.shape[:-1], self.size, self.size)

    def extra_repr(self) -> str:
        return f"{self.kind!r}, size={self.size}"

    def _turbo(self, x: Tensor) -> Tensor:
        bands = self.transform(x)
        shared = (2,) if self.limits == "band" else (1, 2)
        low, high = bands.amin(shared, keepdim=True), bands.amax(shared, keepdim=True)
        if self.limits == "symmetric":
            high = high.maximum(-low)
            low = -high
        grey, slope = constant(_turbo_table, like=x, dtype=x.dtype)
        steps = len(slope)
        position = (bands - low) * (steps / or_one(high - low))
        # Interpolating keeps the image continuous, so rounding cannot flip a table entry.
        entry = position.detach().int().clamp(0, steps - 1)
        return self._resize(_look_up(grey, entry) + _look_up(slope, entry) * (position - entry))

    def _log_energy(self, x: Tensor) -> Tensor:
        wide = x.to(widest_float(x))
        # Taking away a sample first leaves a constant window exactly zero.
        wide = wide - wide[:, :1]
        wide = wide - wide.mean(1, keepdim=True)
        wide = wide / or_one(wide.square().mean(1, keepdim=True)).sqrt()
        bands = self.transform.bands(wide, x.dtype)
        return (self._resize(bands * bands) + ENERGY_FLOOR).log()

    def _resize(self, bands: Tensor) -> Tensor:
        """Area averages, (B, bands, N) to (B, size, size)."""
        _, rows, n = bands.shape
        if n % self.size == 0:
            columns = bands.unflatten(2, (self.size, -1)).mean(3)
        else:
            columns = bands @ constant(_area_weights, n, self.size, like=bands, dtype=bands.dtype).T
        return constant(_area_weights, rows, self.size, like=bands, dtype=bands.dtype) @ columns


def _look_up(table: Tensor, entry: Tensor) -> Tensor:
    # `index_select` is much faster, but on a CPU the compiler of torch 2.11 makes it crash.
    return table[entry.long()] if tracing() else table.index_select(0, entry.flatten()).view_as(entry)


def turbo_grey() -> list[float]:
    """Return the grey levels of the 256 colours of turbo, the same on every machine."""
    from matplotlib import colormaps

    colours = colormaps["turbo"].colors  # type: ignore[attr-defined]
    grey = [round(0.2989 * red + 0.5870 * green + 0.1140 * blue, 6) for red, green, blue in colours]
    grey[246] = 0.210203  # This one lies exactly halfway, and stored models have it rounded down.
    return grey


def _turbo_table() -> np.ndarray:
    grey = turbo_grey()
    return np.stack([grey[:-1], np.diff(grey)])


def _area_weights(n: int, size: int) -> np.ndarray:
    """(size, n): the share of each pixel that each of n samples covers."""
    covered = np.clip(np.arange(n + 1) * size / n - np.arange(size)[:, None], 0, 1)
    return np.diff(covered)
