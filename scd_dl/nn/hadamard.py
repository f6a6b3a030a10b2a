"""Hadamard transforms: real, complex in natural order, and conjugate symmetric in sequency order."""

from typing import ClassVar, Self, overload

import numpy as np
import torch
from torch import Tensor, nn

from scd_dl.errors import ScdError
from scd_dl.nn._runtime import at_least_float32, check_count, constant, exporting, full_precision, tracing

# Up to this length one matrix product beats the butterflies; longer inputs are split into blocks of _BLOCK.
_DENSE_UP_TO = 256
_BLOCK = 32


class _Hadamard(nn.Module):
    """X = conj(M) x for a matrix M of fourth roots of unity, with M M^H = N I.

    A butterfly stage splits a block into the sum and the difference of its halves, and multiplies the second
    half of the difference by a twiddle. The three transforms differ in the twiddles and the order of rows.

    Args:
        n: The length, a power of two.
        block: The length at which a matrix product takes over from the butterflies: 1 for butterflies alone,
            `n` for one product. The default is the fastest measured.
    """

    # The twiddle of a stage's first block, and of the others.
    twiddles: ClassVar[tuple[complex, complex]]
    order: Tensor
    kept: Tensor

    def __init__(self, n: int, block: int | None = None) -> None:
        super().__init__()
        _check_power_of_two(n, f"the length of {type(self).__name__}")
        if block is not None:
            _check_power_of_two(block, "block")
        self.n = n
        self.block = min(n, block or (n if n <= _DENSE_UP_TO else _BLOCK))
        self.n_features = len(self._kept(n))
        self.register_buffer("order", torch.from_numpy(self._order(n)), persistent=False)
        self.register_buffer("kept", torch.from_numpy(self._kept(n)), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        """Transform real or complex signals (..., N).

        Returns:
            Their coefficients (..., N).
        """
        x = self._checked(x)
        with full_precision(x):
            if self.block == self.n and not x.is_complex():
                return self._product(x, half=False)
            blocks = self._widened(x).unsqueeze(-2)
            while blocks.shape[-1] > self.block:
                first, second = blocks.chunk(2, -1)
                difference = self._twiddle_(first - second, conjugate=True)
                blocks = torch.stack([first + second, difference], -2).flatten(-3, -2)
            leaves = constant(_leaves, self.twiddles, self.block, like=x, dtype=blocks.dtype)
            return _blockwise(blocks, leaves.mH).flatten(-2).gather(-1, self.order.expand(x.shape))

    def inverse(self, coefficients: Tensor) -> Tensor:
        """Undo the transform of coefficients (..., N).

        Returns:
            The signals M^T X / N, (..., N). Take `.real` of them if they were real.
        """
        x = self._widened(self._checked(coefficients))
        with full_precision(x):
            # Bit reversal undoes itself.
            blocks = x.gather(-1, self.order.expand(x.shape)).unflatten(-1, (-1, self.block))
            blocks = _blockwise(blocks, constant(_leaves, self.twiddles, self.block, like=x, dtype=x.dtype))
            while blocks.shape[-2] > 1:
                total, difference = blocks.unflatten(-2, (-1, 2)).unbind(-2)
                difference = self._twiddle_(difference.clone(), conjugate=False)
                blocks = torch.cat([total + difference, total - difference], -1)
            return blocks.squeeze(-2) / self.n

    @overload
    def half(self) -> Self: ...
    @overload
    def half(self, x: Tensor) -> Tensor: ...
    def half(self, x: Tensor | None = None) -> Tensor | Self:
        """Return the coefficients (..., n_features) of real signals that are not conjugates of earlier ones.

        Without an argument this is still `torch.nn.Module.half`.
        """
        if x is None:
            return super().half()
        x = self._checked(x, real=True)
        if self.block < self.n:
            return self(x).index_select(-1, self.kept)
        with full_precision(x):
            return self._product(x, half=True)

    def magnitudes(self, x: Tensor) -> Tensor:
        """Return the moduli (..., n_features) of `half`. Their gradient at zero is zero."""
        # ONNX has no complex numbers, and the compiler cannot fuse them.
        if self._is_real() or not (exporting() or (tracing() and self.block == self.n)):
            return self.half(x).abs()
        return torch.linalg.vector_norm(self.parts(x).unflatten(-1, (-1, 2)), dim=-1)

    def parts(self, x: Tensor) -> Tensor:
        """Return `half` as real numbers. Those of a complex transform alternate, real and imaginary."""
        x = self._checked(x, real=True)
        with full_precision(x):
            return self._real_product(x, half=True)

    def extra_repr(self) -> str:
        return str(self.n)

    @staticmethod
    def _order(n: int) -> np.ndarray:
        return np.arange(n)

    @staticmethod
    def _kept(n: int) -> np.ndarray:
        return np.arange(n)

    @classmethod
    def _is_real(cls) -> bool:
        return cls.twiddles == (1, 1)

    def _real_product(self, x: Tensor, half: bool) -> Tensor:
        return x @ constant(_columns, type(self), self.n, half, like=x, dtype=x.dtype)

    def _product(self, x: Tensor, half: bool) -> Tensor:
        product = self._real_product(x, half)
        return product if self._is_real() else torch.view_as_complex(product.unflatten(-1, (-1, 2)))

    def _twiddle_(self, differences: Tensor, conjugate: bool) -> Tensor:
        count, length = differences.shape[-2:]
        if length > 1 and not self._is_real():
            stage = self.twiddles, conjugate, count
            differences[..., length // 2 :] *= constant(
                _stage, *stage, like=differences, dtype=differences.dtype
            )
        return differences

    def _widened(self, x: Tensor) -> Tensor:
        return x if self._is_real() else x.to(torch.promote_types(x.dtype, torch.complex64))

    def _checked(self, x: Tensor, real: bool = False) -> Tensor:
        name = f"{type(self).__name__}({self.n})"
        if not isinstance(x, Tensor):
            raise ScdError(f"{name} takes a torch tensor, not {type(x).__name__}")
        if x.ndim == 0 or x.shape[-1] != self.n:
            raise ScdError(f"{name} takes (..., {self.n}), not {tuple(x.shape)}")
        if real and x.is_complex():
            raise ScdError(f"{name} has a half spectrum only for real input")
        return at_least_float32(x)


class HT(_Hadamard):
    """The real Hadamard transform in natural (Sylvester) order. None of its N coefficients is redundant.

    Examples:
        >>> HT(4)(torch.tensor([1.0, 2, 3, 4]))
        tensor([10., -2., -4.,  0.])
    """

    twiddles = (1, 1)


class NCHT(_Hadamard):
    """The natural-order complex Hadamard transform.

    It is not conjugate symmetric: of a real signal's coefficients only X[3] = conj(X[2]) repeats another.

    Examples:
        >>> NCHT(128).magnitudes(torch.randn(5, 128)).shape
        torch.Size([5, 127])
    """

    twiddles = (1j, 1j)

    @staticmethod
    def _kept(n: int) -> np.ndarray:
        return np.flatnonzero(np.arange(n) != 3)


class CSSCHT(_Hadamard):
    """The conjugate-symmetric sequency-ordered complex Hadamard transform.

    It is that of Aung, Ng and Rahardja (2009), IEEE Trans Signal Process 57(7):2582-2593.
    For a real signal X[N - k] = conj(X[k]), so `half` has N / 2 + 1 coefficients.

    The forward transform is X = conj(M) x and the inverse is M^T X / N, for N a power of two.

    Examples:
        >>> CSSCHT(8).half(torch.arange(1.0, 9)).tolist()
        [(36+0j), (-8+8j), (-4+4j), 0j, (-4+0j)]
    """

    twiddles = (1j, -1)

    @staticmethod
    def _order(n: int) -> np.ndarray:
        return np.arange(n).reshape([2] * (int(n).bit_length() - 1)).T.flatten()

    @staticmethod
    def _kept(n: int) -> np.ndarray:
        return np.arange(n // 2 + 1)


def _columns(kind: type[_Hadamard], n: int, half: bool) -> np.ndarray:
    """conj(M)^T as a real matrix: for a complex M, real and imaginary columns alternate."""
    rows = kind._order(n)[kind._kept(n)] if half else kind._order(n)
    matrix = np.ascontiguousarray(_leaves(kind.twiddles, n)[0, rows].conj().T)
    return matrix if kind._is_real() else matrix.astype(np.complex64).view(np.float32)


def _stage(twiddles: tuple[complex, complex], conjugate: bool, blocks: int) -> np.ndarray:
    """(blocks, 1): the twiddle of each block. Inductor cannot multiply by a complex Python number."""
    column = np.repeat(twiddles, [1, blocks - 1])[:, None]
    return column.conj() if conjugate else column


def _leaves(twiddles: tuple[complex, complex], n: int) -> np.ndarray:
    """(2, n, n): what the remaining stages do to the first block of length n, and to each of the others."""
    first = others = np.ones((1, 1), np.float32)
    while len(first) < n:
        late = np.arange(len(first)) >= len(first) / 2
        lower, other_lower = (others * np.where(late, twiddle, 1) for twiddle in twiddles)
        first = np.block([[first, first], [lower, -lower]])
        others = np.block([[others, others], [other_lower, -other_lower]])
    return np.stack([first, others])


def _blockwise(blocks: Tensor, matrices: Tensor) -> Tensor:
    """Multiply the first of the blocks (..., count, length) by matrices[0], and the rest by matrices[1]."""
    if blocks.shape[-2] == 1:
        return blocks @ matrices[0]
    product = blocks @ matrices[1]
    product[..., 0, :] = blocks[..., 0, :] @ matrices[0]
    return product


def _check_power_of_two(value: int, name: str) -> None:
    check_count(value, name)
    if value & (value - 1):
        raise ScdError(f"{name} must be a power of two, such as {1 << int(value).bit_length()}, not {value}")
