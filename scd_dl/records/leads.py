"""What a channel's name and unit say about it."""

import re
import unicodedata
from functools import lru_cache

_MILLIVOLTS = {
    **dict.fromkeys(["v", "volt", "volts"], 1e3),
    **dict.fromkeys(["mv", "mvolt", "mvolts", "millivolt", "millivolts", "мв"], 1.0),
    **dict.fromkeys(["uv", "mcv", "uvolt", "uvolts", "microvolt", "microvolts", "mikrovolt", "мкв"], 1e-3),
    **dict.fromkeys(["nv", "nanovolt", "nanovolts"], 1e-6),
}
_OTHER_QUANTITY = re.compile(
    r"sec(ond)?s?|mmhg|cmh2o|k?pa|mbar|%|bpm|k?ohms?|°c|degc|m?g|l/min|m?l|hz|m?s|m/s\S*|deg/s|microsiemens"
)
_ECG = re.compile(
    r"e[ck]g|elec?k?trocardiogram|ml(i{1,3})?|i{1,3}|av[rlf]|v|mv|mod|mcl|cm|cc|cs|d|ai|as|es|v[xyz]"
)
_SAYS_ECG = re.compile(r"e[ck]g|ele[ck]tro[ck]ardiogra|心電|心电|심전도|экг|екг|ηκγ")
_HEART = re.compile(r"heart|cardiac|cardio|herz|coeur|cœur")
# R calls its columns V1, V2 and so on, and converters call their inputs AI0 or D1.
_DEFAULT_NAME = re.compile(r"v|mv|d|ai|i")
# The 10-20 system. A1, A2, C1 and C2 are left out, since they are more often inputs or chest electrodes.
_SCALP = re.compile(r"(?!c[12]$)((fp|af|fc|ft|cp|tp|po|[fctpo])(z|\d|10)|iz)([-:_ /.].*)?|[lr]oc([-:_ ].*)?")
_DIGITAL_INPUT = re.compile(r"i\d+|di\d*")
_LEAD = re.compile(r"lead|ableitung|d[eé]rivation|derivaci[oó]n|derivazione|afleiding")
_PULSE_OR_PRESSURE = re.compile(
    r"pleth\w*|ppg|bvp|puls\w*|spo|sao|osat|[ani]{0,2}bp|art|pap|cvp|icp|[lru]ap|press(ure)?|hr|rri?|ibi|"
    r"heartrate|rate|bpm|hrv"
)
STANDARD_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
_STANDARD = {name.lower(): name for name in STANDARD_LEADS}
_STANDARD |= {f"d{name.lower()}": name for name in STANDARD_LEADS[:3]} | {
    f"c{k}": f"V{k}" for k in range(1, 7)
}
_AROUND_A_LEAD = re.compile(rf"^((mdc|e[ck]g|{_LEAD.pattern})[\W_]*)+|([\W_]*(e[ck]g|lead|ref))+$")
# These overrule `ECG` in a name, as in `ECG_RESP` and `ECG status`.
_NOT_ECG = re.compile(
    r"e[mo]g|eda|gsr|pzt|c?acc|edg|edr|resp\w*|rsp|breath\w*|atmung|\w*flow|snore|temp(erature)?|"
    r"co|acc(el\w*|[xyz])|gyro?\w*|pos|position|markers?|events?|status|trigger|annotations?|label|quality|"
    r"batt(ery)?|activity|pace\w*|off|peaks?|onsets?|offsets|phase|timer|timestamps?|clock|counter|n?seq|"
    r"sequence|index|flags?|imp(edan\w+)?|bioz|conductance|resistance|contact|sqi|snr|confidence|validity"
)
# These do not, as in `EEG EKG1-REF` and `ECG left leg`.
_SOMETHING_ELSE = re.compile(
    r"e[eg]g|thor(ax|acic)?|abd(o|omen|ominal)?|skt|xyz|mag(net\w*)?|pcg|scg|icg|bcg|sounds?|audio|"
    r"mic|chin|leg|force|gon(io\w*)?|lux|light|ambient|red|ir|infrared|green|[fh]spo|nirs|"
    r"stim\w*|sync|offset|digital|time|packet"
)
# Words that are no one's name, and so may be shown.
_TERMS = re.compile(
    r"lead|ableitung|ch|chan|channel|kanal|signal|sig|val|value|voltage|amplitude|raw|data|filtered|clean|"
    r"chest|pleth|ppg|bvp|pulse|[fh]?spo|abp|bp|hrv?|rr|pressure|(e[cemo]g|eda|resp|c?acc|ppg)(bit)?|gsr|temp|"
    r"marker|event|status|trigger|rsp|pcg|exg|heart|rate|cardiac|finger|respiration|respiratory|samples?|"
    r"[acxyz]|xyz|[lr][al]|accel|gyro|analog|digital|counter|nseq|time|timer|ecgwaveform|potential|"
    r"(fp|af|fc|ft|cp|tp|po|[fctpo])z?"
)
# The recordings of a cohort mostly have the same few names.
_remember = lru_cache(maxsize=1024)


@_remember
def fold(text: str) -> str:
    """Return `text` without differences of case, width or outer space, and with the micro sign as `u`."""
    return unicodedata.normalize("NFKC", text).casefold().strip().replace("\N{GREEK SMALL LETTER MU}", "u")


@_remember
def standard_lead(name: str) -> str:
    """Return which of the twelve standard leads a channel is, however it is spelled; or "".

    Examples:
        >>> [standard_lead(name) for name in ("AVR", "ECG Lead_II", "DIII", "v 1", "-aVR", "MLII", "V4R")]
        ['aVR', 'II', 'III', 'V1', '', '', '']
    """
    bare = _AROUND_A_LEAD.sub("", fold(name))
    inverted = re.search(r"(^|[ _])-avr", fold(name))  # As in Cabrera's order.
    return "" if inverted else _STANDARD.get(re.sub(r"[ _.-]", "", bare), "")


@_remember
def millivolts_per(unit: str) -> float | None:
    """Return millivolts in one `unit`, or None if it is not a voltage."""
    # The micro sign is the only prefix outside ASCII, whatever a wrong code page has made of it.
    return _MILLIVOLTS.get(re.sub(r"^(?:[^ -~]|\?){1,3}u?v$", "uv", fold(unit)))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", fold(name))


@_remember
def _says(pattern: re.Pattern[str], name: str) -> bool:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[A-Z]{2})(?=[A-Z][a-z])", " ", name)  # As in `EcgStatus`.
    words = {*_words(name), *_words(parted)}
    return any(pattern.fullmatch(re.sub("bit(rev)?$", "", word)) for word in words)  # BITalino's sensors.


def cannot_be_ecg(name: str, unit: str) -> bool:
    """Return whether this is a pulse wave, a pressure, a heart rate or some quantity other than a voltage."""
    return _says(_PULSE_OR_PRESSURE, name) or bool(_OTHER_QUANTITY.fullmatch(fold(unit)))


@_remember
def named_as_other(name: str, unit: str) -> bool:
    """Return whether the name or the unit says that a channel holds something other than ECG.

    Examples:
        >>> [named_as_other(name, "uV") for name in ("F4", "ECG_RESP", "timer", "A1")]
        [True, True, True, False]
    """
    if cannot_be_ecg(name, unit) or _says(_NOT_ECG, name):
        return True
    folded = fold(name)
    other = _says(_SOMETHING_ELSE, name) or _SCALP.fullmatch(folded) or _DIGITAL_INPUT.fullmatch(folded)
    return bool(other) and not _SAYS_ECG.search(folded)


@_remember
def named_as_ecg(name: str) -> bool:
    """Return whether `name` is that of an ECG lead."""
    words = _words(name)
    if not words or _DIGITAL_INPUT.fullmatch(fold(name)):
        return False
    # A lead's short name counts only on its own: `V` is a lead, `Sensor V` need not be.
    short = all(_ECG.fullmatch(word) or _HEART.fullmatch(word) for word in words)
    spelled_out = _SAYS_ECG.search(fold(name))
    return (short and sum(map(str.isdigit, name)) < 4) or bool(spelled_out) or _says(_LEAD, name)


def is_doubtful(name: str, improvised: bool) -> bool:
    """Return whether other signals than ECG go by this `name` too.

    `cardiac` is as often a pulse wave. `V1` may be anything if it is `improvised`, as a column's name is.
    """
    return bool(name) and all(
        _HEART.fullmatch(word) or (improvised and _DEFAULT_NAME.fullmatch(word)) for word in _words(name)
    )


def is_axis(name: str, unit: str) -> bool:
    """Return whether this is `X`, `Y` or `Z`, in a unit that does not rule out a lead of that name."""
    return fold(name) in ("x", "y", "z") and not cannot_be_ecg(name, unit)


@_remember
def is_impersonal(name: str) -> bool:
    """Return whether `name` has only channel terms, so that it cannot be a person's name or a date."""
    words = _words(name)
    only_terms = all(_ECG.fullmatch(word) or _TERMS.fullmatch(word) for word in words)
    return bool(words) and only_terms and sum(map(str.isdigit, name)) <= 3


def is_plainest(name: str, names: list[str]) -> bool:
    """Return whether `name` has only channel terms, and is not another of `names` with words added."""
    words = set(_words(name))
    return is_impersonal(name) and not any(set(_words(other)) < words for other in names)
