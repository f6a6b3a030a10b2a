"""What a channel's name and unit say about it."""

import re
import unicodedata

_MILLIVOLTS = {
    **dict.fromkeys(["v", "volt", "volts"], 1e3),
    **dict.fromkeys(["mv", "millivolt", "millivolts"], 1.0),
    **dict.fromkeys(["uv", "microvolt", "microvolts", "mikrovolt"], 1e-3),
    **dict.fromkeys(["nv", "nanovolt", "nanovolts"], 1e-6),
}
_OTHER_QUANTITY = re.compile(r"mmhg|cmh2o|k?pa|mbar|%|bpm|k?ohms?|°c|degc|m?g|l/min|m?l|hz|m?s")
_ECG = re.compile(
    r"e[ck]g|elec?k?trocardiogram|ml(i{1,3})?|i{1,3}|av[rlf]|v|mv|mod|mcl|cm|cc|cs|d|ai|as|es|v[xyz]"
)
_LEAD = re.compile(r"lead|ableitung|derivation")
_PULSE_OR_PRESSURE = re.compile(
    r"pleth\w*|ppg|bvp|puls\w*|spo|sao|osat|[ani]{0,2}bp|art|pap|cvp|icp|[lru]ap|press(ure)?|hr|rri?|ibi|heartrate|rate|bpm"
)
_NOT_ECG = re.compile(
    r"e[emod]g|eda|gsr|resp(iration|iratory)?|\w*flow|thor(ax|acic)?|abd(o|omen|ominal)?|snore|temp(erature)?|co|acc(el\w*|[xyz])?|gyro?\w*|pos|position|"
    r"markers?|events?|status|trigger|annotations?|label|quality|battery|activity|pace\w*|off"
)
_TERMS = {
    *("lead", "ableitung", "ch", "chan", "channel", "kanal", "signal", "sig", "val", "value", "voltage"),
    *(
        "amplitude",
        "raw",
        "data",
        "filtered",
        "chest",
        "pleth",
        "ppg",
        "pulse",
        "spo",
        "abp",
        "bp",
        "hr",
        "rr",
    ),
    *("pressure", "resp", "eeg", "emg", "eog", "eda", "acc", "temp", "marker", "event", "status"),
}


def fold(text: str) -> str:
    """`text` without differences of case, width or surrounding space, and with the micro sign as `u`."""
    return unicodedata.normalize("NFKC", text).casefold().strip().replace("\N{GREEK SMALL LETTER MU}", "u")


def millivolts_per(unit: str) -> float | None:
    """Millivolts in one `unit`, or None if it is not a voltage."""
    # The micro sign is the only prefix outside ASCII, whatever a wrong code page has made of it.
    return _MILLIVOLTS.get(re.sub(r"^(?:[^ -~]|\?){1,3}u?v$", "uv", fold(unit)))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", fold(name))


def _says(pattern: re.Pattern[str], name: str) -> bool:
    return any(pattern.fullmatch(word) for word in _words(name))


def cannot_be_ecg(name: str, unit: str) -> bool:
    """Whether this is a pulse wave, a pressure, a heart rate or some quantity other than a voltage."""
    return _says(_PULSE_OR_PRESSURE, name) or bool(_OTHER_QUANTITY.fullmatch(fold(unit)))


def ecg_positions(labels: list[tuple[str, str]]) -> tuple[int, ...]:
    """Among (name, unit) pairs, those named as ECG; else voltages and plain signals; else the unknown."""
    possible = [
        i
        for i, (name, unit) in enumerate(labels)
        if not cannot_be_ecg(name, unit) and not _says(_NOT_ECG, name)
    ]
    named = [i for i in possible if named_as_ecg(labels[i][0])]
    generic = [i for i in possible if millivolts_per(labels[i][1]) or is_impersonal(labels[i][0])]
    return tuple(named or generic or possible)


def named_as_ecg(name: str) -> bool:
    words = _words(name)
    # A lead's short name counts only on its own: `V` is a lead, `Sensor V` need not be.
    return bool(words) and (
        "ecg" in fold(name) or "ekg" in fold(name) or _says(_LEAD, name) or all(map(_ECG.fullmatch, words))
    )


def is_impersonal(name: str) -> bool:
    """Whether `name` is made of channel terms alone, so that it cannot be a person's name or a date."""
    words = _words(name)
    return (
        bool(words)
        and sum(map(str.isdigit, name)) <= 3
        and all(_ECG.fullmatch(word) or word in _TERMS for word in words)
    )
