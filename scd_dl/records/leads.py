"""What a channel's name and unit say about it."""

import re
import unicodedata

_MILLIVOLTS = {
    **dict.fromkeys(["v", "volt", "volts"], 1e3),
    **dict.fromkeys(["mv", "mvolt", "mvolts", "millivolt", "millivolts", "мв"], 1.0),
    **dict.fromkeys(["uv", "mcv", "uvolt", "uvolts", "microvolt", "microvolts", "mikrovolt", "мкв"], 1e-3),
    **dict.fromkeys(["nv", "nanovolt", "nanovolts"], 1e-6),
}
_OTHER_QUANTITY = re.compile(
    r"mmhg|cmh2o|k?pa|mbar|%|bpm|k?ohms?|°c|degc|m?g|l/min|m?l|hz|m?s|m/s\S*|deg/s|microsiemens"
)
_ECG = re.compile(
    r"e[ck]g|elec?k?trocardiogram|ml(i{1,3})?|i{1,3}|av[rlf]|v|mv|mod|mcl|cm|cc|cs|d|ai|as|es|v[xyz]"
)
_HEART = re.compile(r"heart|cardiac|cardio|herz|coeur|cœur|心電図|心电图?|심전도|экг|ηκγ")
# The 10-20 system. A1 and A2 are left out, since they are more often analog inputs than ear lobes.
_SCALP = re.compile(r"(fp|af|fc|ft|cp|tp|po|[fctpo])(z|\d|10)([-:_ /].*)?|[lr]oc([-:_ ].*)?")
_DIGITAL_INPUT = re.compile(r"i\d+|di\d*")
_LEAD = re.compile(r"lead|ableitung|d[eé]rivation|derivaci[oó]n|derivazione|afleiding")
_PULSE_OR_PRESSURE = re.compile(
    r"pleth\w*|ppg|bvp|puls\w*|spo|sao|osat|[ani]{0,2}bp|art|pap|cvp|icp|[lru]ap|press(ure)?|hr|rri?|ibi|"
    r"heartrate|rate|bpm|hrv"
)
_NOT_ECG = re.compile(
    r"(e[emodg]g|eda|gsr|pzt|acc)(bit\w*)?|resp\w*|rsp|breath\w*|atmung|\w*flow|thor(ax|acic)?|abd(o|omen|ominal)?|"
    r"snore|temp(erature)?|skt|co|acc(el\w*|[xyz])|xyz|gyro?\w*|mag(n\w*)?|pos|position|pcg|scg|icg|sounds?|"
    r"audio|chin|leg|force|lux|light|ambient|markers?|events?|status|trigger|annotations?|label|quality|"
    r"batt(ery)?|activity|pace\w*|off|peaks?|onsets?|offsets?|phase|digital|time|timer|timestamps?|clock|"
    r"count|counter|n?seq|sequence|index|packet"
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
    *("ecgbit", "respbit", "rsp", "pcg", "exg", "heart", "cardiac", "finger", "respiration", "samples"),
    *("a", "c", "x", "y", "z", "la", "ra", "ll", "rl", "analog", "digital", "counter", "time", "timer"),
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


def named_as_other(name: str, unit: str) -> bool:
    """Return whether the name or the unit says that a channel holds something other than ECG.

    Examples:
        >>> [named_as_other(name, "uV") for name in ("F4", "ECG_RESP", "timer", "A1")]
        [True, True, True, False]
    """
    scalp = _SCALP.fullmatch(fold(name)) and not named_as_ecg(name)
    return bool(
        cannot_be_ecg(name, unit) or _says(_NOT_ECG, name) or scalp or _DIGITAL_INPUT.fullmatch(fold(name))
    )


def ecg_positions(labels: list[tuple[str, str]]) -> tuple[int, ...]:
    """Among (name, unit) pairs, those named as ECG; else voltages and plain signals; else the unknown."""
    possible = [i for i, label in enumerate(labels) if not named_as_other(*label)]
    named = [i for i in possible if named_as_ecg(labels[i][0])]
    generic = [i for i in possible if millivolts_per(labels[i][1]) or is_impersonal(labels[i][0])]
    return tuple(named or generic or possible)


def named_as_ecg(name: str) -> bool:
    """Return whether `name` is that of an ECG lead."""
    words = _words(name)
    if not words or _DIGITAL_INPUT.fullmatch(fold(name)):
        return False
    # A lead's short name counts only on its own: `V` is a lead, `Sensor V` need not be.
    short = all(_ECG.fullmatch(word) or _HEART.fullmatch(word) for word in words)
    return short or "ecg" in fold(name) or "ekg" in fold(name) or _says(_LEAD, name)


def is_impersonal(name: str) -> bool:
    """Whether `name` is made of channel terms alone, so that it cannot be a person's name or a date."""
    words = _words(name)
    return (
        bool(words)
        and sum(map(str.isdigit, name)) <= 3
        and all(_ECG.fullmatch(word) or word in _TERMS for word in words)
    )
