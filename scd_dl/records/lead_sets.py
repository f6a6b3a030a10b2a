"""Several leads of one recording, chosen by name and read as one array."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from scd_dl.errors import require
from scd_dl.records.channels import MissingLead
from scd_dl.records.leads import STANDARD_LEADS, standard_lead
from scd_dl.records.reader import open_recording
from scd_dl.records.source import Recording, Source

ANY_LEAD = "any"
"""Stands for the lead that a one-lead method would read, whatever its name."""

# The weights of I and II in each of the other limb leads, after Einthoven and Goldberger.
_DERIVED = {"III": (-1, 1), "aVR": (-0.5, -0.5), "aVL": (1, -0.5), "aVF": (-0.5, 1)}


def _stored(source: Source, lead: str | int) -> Source | None:
    if lead == ANY_LEAD:
        return source
    with suppress(MissingLead):
        return source.open_lead(lead) if source.open_lead else None
    return None


def at_lead(source: Source, lead: str | None) -> Source:
    """Return an opened recording at this lead if it holds it, and otherwise as it is."""
    return (lead and _stored(source, lead)) or source


def stack_leads(source: Source, leads: Sequence[str | int] = STANDARD_LEADS) -> Source:
    """Return these leads of an opened recording as one `Source`, whose samples are (leads, N).

    Raises:
        MissingLead: Naming every lead that is neither stored nor follows from I and II.
    """
    name = source.name or "signal"
    if source.beats_s is not None:
        raise MissingLead(f"{name}: holds beat times only, and no leads")
    stored = {lead: found for lead in leads if (found := _stored(source, lead))}
    absent = [lead for lead in leads if lead not in stored]
    derived = {lead: _DERIVED[limb] for lead in absent if (limb := standard_lead(str(lead))) in _DERIVED}
    for lead in ("I", "II") if derived else ():
        if found := stored.get(lead) or _stored(source, lead):
            stored[lead] = found
        else:
            derived = {}
    if missing := [str(lead) for lead in absent if lead not in derived]:
        held = ", ".join(source.channels[:32]) or "one without a name"
        raise MissingLead(f"{name}: has no lead {', '.join(missing)}; its channels are {held}")
    rates = sorted({each.fs for each in stored.values()})
    require(rates[-1] - rates[0] <= 1e-6 * rates[0], f"{name}: its leads differ in sampling rate")

    def samples(start: int, stop: int) -> np.ndarray:
        read = {lead: each.samples(start, stop) for lead, each in stored.items()}
        read |= {lead: a * read["I"] + b * read["II"] for lead, (a, b) in derived.items()}
        return np.stack([read[lead] for lead in leads])

    return replace(
        source,
        fs=rates[0],
        n_samples=min(each.n_samples for each in stored.values()),
        samples=samples,
        lead=", ".join(stored[lead].lead if lead in stored else str(lead) for lead in leads),
        calibrated=all(each.calibrated for each in stored.values()),
    )


def read_leads(
    path: str | Path, leads: Sequence[str | int] = STANDARD_LEADS, fs: float | None = None
) -> Recording:
    """Read several leads of a recording in any supported format, as one array.

    `II`, `DII`, `Lead II` and `ECG II` are one lead, as are `V1` and `C1`. `MLII`, `V4R` and Cabrera's `-aVR`
    are other leads. Leads that differ in rate are refused, and leads with no names can be read only by
    position.

    Args:
        path: The file, as for `read`.
        leads: Names in any case or spelling, or positions; by default the twelve standard leads. III, aVR,
            aVL and aVF are computed from I and II if the file does not store them.
        fs: The sampling rate, for a file that gives none.

    Returns:
        A recording whose `signal` is (leads, N) millivolts, in the order that was asked for.

    Examples:
        >>> _ = Path("a.csv").write_text("t [ms],ii [uV],Lead I [uV]\\n0,300,100\\n4,500,200\\n8,0,50\\n")
        >>> read_leads("a.csv", ["I", "III"]).signal
        array([[ 0.1 ,  0.2 ,  0.05],
               [ 0.2 ,  0.3 , -0.05]])
    """
    require(leads, "name at least one lead")
    return stack_leads(open_recording(path, fs), leads).load()
