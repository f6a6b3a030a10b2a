"""Recordings as JSON, and resting ECGs as GE MUSE or HL7 aECG XML. Patient fields are never read."""

import base64
import json
import logging
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.channels import Channel, Lead, Waveform, in_memory, waveform_source
from scd_dl.records.faults import decoding
from scd_dl.records.formats.variables import Variables, open_variables
from scd_dl.records.leads import is_axis, is_impersonal
from scd_dl.records.source import Source
from scd_dl.records.text.headings import parse_heading, seconds_per
from scd_dl.records.text.stamps import is_stamp, to_seconds
from scd_dl.records.text.table import read_document, start_of
from scd_dl.records.timeline import packet_times, rate_of_interval

log = logging.getLogger(__name__)

_CONVERT = "convert it to CSV with a column of ECG, or to EDF"
_MOVESENSE_MV = 0.000381469726563  # In one step of its converter.


def _leaves(node: Any, label: str, found: dict[str, list[Any]]) -> None:
    """Gather the values at each path. The objects of a list share their paths, as the rows of a table do."""
    if isinstance(node, dict):
        for key, value in node.items():
            _leaves(value, f"{label}.{key}".lstrip("."), found)
    elif isinstance(node, list) and node and isinstance(node[0], dict):
        for each in node:
            # Objects that name their channel are separate leads, and not packets of one.
            keys = ("lead", "label", "name", "channel") if isinstance(each, dict) else ()
            own = next((each[key] for key in keys if isinstance(each.get(key), str)), "")
            _leaves(each, f"{label}.{own}" if is_impersonal(own) else label, found)
    else:
        found.setdefault(label, []).append(node)


def _floats(values: Any) -> np.ndarray | None:
    try:
        return np.array(values, np.float64)
    except (ValueError, TypeError, OverflowError):
        return None


def _are_texts(values: Any) -> bool:
    return isinstance(values, list) and all(isinstance(each, str) for each in values)


def _add_packets(name: str, found: Variables, leaves: dict[str, list[Any]], label: str) -> None:
    """Add the lists of samples at `label` as one array, with the times that stamps beside them give."""
    packets, owner = leaves[label], label.rpartition(".")[0]
    if (samples := _floats([value for packet in packets for value in packet])) is None:
        return
    keys = [key for key in leaves if key.rpartition(".")[0] == owner and len(leaves[key]) == len(packets)]
    time = next((key for key in keys if parse_heading(key.rpartition(".")[2]).role == "time"), None)
    if time and samples.ndim == 1 and (stamps := _floats(leaves[time])) is not None and stamps.ndim == 1:
        if label.endswith("Samples") and time.endswith("Timestamp"):  # Movesense.
            time = f"{time} [ms]"
            if "ecg" in label.lower() and not (samples % 1 > 0).any():
                label, samples = "ECG [mV]", samples * _MOVESENSE_MV
        found.add(time, packet_times(name, stamps, list(map(len, packets))))
    found.add(label, samples)


def open_json(name: str, path: Path, fs: float | None, lead: Lead) -> Source:
    """Open JSON, or a JSON object a line, that holds arrays, rows or packets of samples."""
    text, leaves, found = read_document(name, path), dict[str, list[Any]](), Variables()
    limits.JSON_NODES.check(name, text.count("[") + text.count("{"))
    with decoding(name, "JSON"):
        try:
            document = json.loads(text)
        except json.JSONDecodeError:
            document = [json.loads(line) for line in text.splitlines() if line.strip()]
        _leaves(document, "", leaves)
    for label, values in leaves.items():
        texts = values[0] if len(values) == 1 else values
        if len(values) > 1 and all(isinstance(each, list) for each in values):
            _add_packets(name, found, leaves, label)
        elif (numbers := _floats(values)) is not None:
            repeated = numbers.ndim == 1 and (numbers == numbers[0]).all()
            found.add(label, numbers[0] if repeated else numbers)
        elif _are_texts(texts) and all(map(is_stamp, texts)) and len(set(texts)) > 2:
            found.add(f"{label.rpartition('.')[0]}.time [s]".lstrip("."), to_seconds(texts))
        elif isinstance(values[0], str) or _are_texts(values[0]):
            found.add(label, values[0])
    has_list = found.stacks or any(array.size > 8 for _, array in found.arrays)
    require(has_list, f"{name}: is JSON with no list of samples or of RR intervals; {_CONVERT}")
    return open_variables(name, "JSON", found, fs, lead)


def _channel(label: str, unit: str, fs: float, values: np.ndarray) -> Channel:
    waveform = partial(Waveform, fs, len(values), in_memory(values))
    return Channel(label, unit, waveform, label if is_impersonal(label) else "", is_ecg=is_axis(label, unit))


def _muse(root: ElementTree.Element) -> Iterator[Channel]:
    for waveform in root.iterfind("Waveform"):
        if waveform.findtext("WaveformType", "").strip() == "Median":  # One averaged beat.
            continue
        base = float(waveform.findtext("SampleBase", ""))
        fs = base * 10.0 ** int(waveform.findtext("SampleExponent", "0"))
        for each in waveform.iterfind("LeadData"):
            stored = np.frombuffer(base64.b64decode(each.findtext("WaveFormData", "")), "<i2")
            gain = float(each.findtext("LeadAmplitudeUnitsPerBit", "").replace(",", "."))
            label, unit = (each.findtext(key, "").strip() for key in ("LeadID", "LeadAmplitudeUnits"))
            yield _channel(label, unit, fs, stored * gain)


def _hl7(name: str, root: ElementTree.Element) -> Iterator[Channel]:
    # The first set is the rhythm strip; those derived from it are averaged beats.
    if (count := len(root.findall(".//{*}series/{*}component/{*}sequenceSet"))) > 1:
        log.warning(f"{name}: holds {count} strips, of which only the first is read")
    for sequences in root.findall(".//{*}sequenceSet")[:1]:
        (step,) = (each.attrib for each in sequences.iterfind(".//{*}increment"))
        fs = rate_of_interval(float(step["value"]) * (seconds_per(step.get("unit", "s")) or np.nan))
        for each in sequences.iterfind(".//{*}sequence"):
            if (digits := each.findtext("{*}value/{*}digits")) is not None:
                tags = ("code", "origin", "scale")
                code, origin, scale = (each.findall(f".//{{*}}{tag}")[0].attrib for tag in tags)
                values = np.array(digits.split(), np.float64) * float(scale["value"]) + float(origin["value"])
                yield _channel(code["code"].rpartition("_")[2], scale.get("unit", ""), fs, values)


def open_xml(name: str, path: Path, fs: float | None, lead: Lead) -> Source:
    """Open the rhythm strip of a GE MUSE or HL7 aECG file, and return its `Source`."""
    start = start_of(name, path, 1 << 14)
    kind = re.search(r"<(?:\w+:)?(RestingECG|AnnotatedECG)\b", start)
    require(kind, f"{name}: is XML, of which only GE MUSE and HL7 aECG can be read; {_CONVERT}")
    text = read_document(name, path)
    if "<!ENTITY" in text:
        raise ScdError(f"{name}: is XML that defines entities, which may have any size; {_CONVERT}")
    limits.XML_NODES.check(name, text.count("<") + text.count("="))
    with decoding(name, "the XML of a resting ECG"):
        root = ElementTree.fromstring(text.lstrip())
        channels = list(_muse(root) if root.tag == "RestingECG" else _hl7(name, root))
    require(channels, f"{name}: is XML with no rhythm strip; export it with its waveforms")
    return waveform_source(name, "XML", channels, fs, lead)
