"""Regenerate scd_dl/nn/_db44.py, the Daubechies filter that PyWavelets lacks (it stops at db38)."""

from pathlib import Path

import mpmath as mp

TABLE = Path(__file__).resolve().parents[1] / "scd_dl" / "nn" / "_db44.py"


def daubechies(moments: int, digits: int = 120) -> list[float]:
    """The minimum-phase low-pass filter with 2 * moments taps, in PyWavelets' `rec_lo` order.

    The roots are too ill-conditioned for float64, which gets db44 wrong by 1e-4.
    """
    with mp.workdps(digits):
        half_band = [mp.binomial(moments - 1 + k, k) for k in reversed(range(moments))]
        zeros = [mp.mpf(-1)] * moments
        for y in mp.polyroots(half_band, maxsteps=1000, extraprec=4 * digits):
            # y = (2 - z - 1 / z) / 4 has two reciprocal solutions; minimum phase takes the inner one.
            middle = 1 - 2 * y
            offset = mp.sqrt(middle**2 - 1)
            zeros.append(min(middle + offset, middle - offset, key=abs))
        taps = [mp.mpc(1)]
        for zero in zeros:
            taps = [a - zero * b for a, b in zip([*taps, 0], [0, *taps], strict=True)]
        scale = mp.sqrt(2) / mp.fsum(taps)
        return [float(mp.re(tap * scale)) for tap in taps]


if __name__ == "__main__":
    rows = "".join(f"    {tap!r},\n" for tap in daubechies(44))
    title = "The db44 low-pass filter in `rec_lo` order. Written by scripts/make_db44.py."
    TABLE.write_text(f'"""{title}"""\n\nDB44 = (\n{rows})\n')
