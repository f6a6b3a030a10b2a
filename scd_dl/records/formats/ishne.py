"""ISHNE Holter files. The part of the header that describes the patient is never unpacked."""

import struct
from functools import partial
from pathlib import Path

import numpy as np

from scd_dl.errors import require
from scd_dl.records.channels import Channel, Lead, Waveform, waveform_source
from scd_dl.records.source import Source
from scd_dl.records.text.table import first_bytes

# Sample count, offset of the samples, lead count, 12 lead codes, 12 resolutions in nV, rate.
_HEADER = struct.Struct("<14xI4xI130xh12h24x12h42xH248x")
_LEADS = dict(enumerate(["X", "Y", "Z", "I", "II", "III", "aVR", "aVL", "aVF"], 2))
_LEADS |= dict(enumerate(["V1", "V2", "V3", "V4", "V5", "V6", "ES", "AS", "AI"], 11))
_LEAD_FAULT = -32768


def open_ishne(name: str, path: Path, fs: float | None, lead: Lead) -> Source:
    """Open one lead of an ISHNE Holter file, and return its `Source`."""
    header = first_bytes(path, _HEADER.size)
    require(len(header) == _HEADER.size, f"{name}: is cut short within its header")
    stated, offset, count, *fields, rate = _HEADER.unpack(header)
    codes, resolutions_nv = fields[:12], fields[12:]
    require(1 <= count <= 12, f"{name}: its header gives {count} leads, where ISHNE allows 1 to 12")
    require(offset >= _HEADER.size, f"{name}: its header puts the samples inside the header")
    held = max(path.stat().st_size - offset, 0) // (2 * count)
    # Some recorders count the samples of one lead and some those of all leads.
    claimed = held if stated // count == held else stated

    def open_lead(index: int) -> Waveform:
        require(resolutions_nv[index] > 0, f"{name}: its header gives lead {index} no amplitude resolution")

        def samples(start: int, stop: int) -> np.ndarray:
            frames = np.fromfile(path, "<i2", (stop - start) * count, offset=offset + 2 * count * start)
            digital = frames[index::count]
            return np.where(digital == _LEAD_FAULT, np.nan, digital * float(resolutions_nv[index]))

        length = min(claimed or held, held)
        return Waveform(rate or None, length, samples, claimed, held - length)

    labels = [_LEADS.get(codes[i], f"ECG{i + 1}") for i in range(count)]
    channels = [Channel(label, "nV", partial(open_lead, i), is_ecg=True) for i, label in enumerate(labels)]
    return waveform_source(name, "ISHNE", channels, fs, lead)
