"""The units of a tabulated power spectral density (PSD), as the text of its file states them.

Only what changes the meaning of the numbers matters: the unit of frequency, and whether the density
is per another unit than Hz, a square root, in decibels or two-sided. The unit of the signal itself
is the user's. The text is searched by heuristics, and what has two readings is refused.

An argument `where` is the start of any message: the key, the file, and the place in it.
"""

import math
import re

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.text import REPLACEMENT_CHARACTER, normalise_typography

# The size in Hz of each unit of frequency, by a pattern of its spellings.
_HERTZ_PER_UNIT = {
    r"hz|hertz|cps|cycles per (?:second|unit(?: of)? time)": 1.0,
    r"khz|kilohertz": 1e3,
    r"(?-i:MHz)|megahertz": 1e6,
    r"ghz|gigahertz": 1e9,
    r"(?-i:mHz)|millihertz": 1e-3,
    r"rad(?:ian)?s? ?(?:/|per| ) ?s(?:ec(?:ond)?)?|rad[ .·*]?s ?\^?[-⁻][1¹]": 1 / (2 * math.pi),
    r"rpm|cpm|(?:1|u|r|revs?|cycles) ?(?:/|per) ?min(?:ute)?|min ?\^?[-⁻][1¹]": 1 / 60,
}
_UNIT = "(?:" + "|".join(_HERTZ_PER_UNIT) + ")"
_LETTER = r"[^\W\d_²³¹⁰⁴⁵⁶⁷⁸⁹]"


def _words(pattern: str) -> re.Pattern[str]:
    """Compile a pattern that matches in any letter case, but not as part of a longer word."""
    return re.compile(rf"(?<!{_LETTER})(?:{pattern})(?!{_LETTER})", re.IGNORECASE)


_FREQUENCY_UNIT = _words(_UNIT)
# A value, as in "at 3000 rpm" or "±3 dB", says nothing about the unit of a column.
_VALUE_WITH_UNIT = re.compile(rf"(?<![\w^])\d[\d.,]* ?(?:{_UNIT}|db)(?!{_LETTER})", re.IGNORECASE)
_ANGULAR = _words(r"omega|ω|angular|circular|kreisfrequenz|pulsation")
# A column of one of these holds no frequencies, or has a unit that is not converted.
_NO_FREQUENCY = _words(
    r"periods?|periode|time|wavelength|wavenumber|orders?|normali[sz]ed|log|lg|ln|^t$"
    r"|(?<!/)(?:m?s|secs?|seconds?)(?! ?\^?[-⁻])|min|minutes?|hours?|cph|k?rad|deg|[mμut]hz|krpm"
)
# A factor on a unit, as in "x1000" or "(10³ Hz)".
_SCALE_FACTOR = re.compile(r"[x×*/(\[] ?(?:10|1e[-+\d])", re.IGNORECASE)
_FREQUENCY_HEADING = re.compile(
    rf"fr[eé{REPLACEMENT_CHARACTER}][qck].*|(?:omega|ω|period)(?!{_LETTER}).*"
    rf"|(?-i:f)|f\W*(?:in )?{_UNIT}\W*"
    rf"|(?:angular|circular|cent(?:re|er)) fr.*|{_UNIT}|.*[(\[]{_UNIT}[)\]]",
    re.IGNORECASE,
)

# The three ways to write "per unit of frequency": "/Hz", "Hz⁻¹" and "s/rad".
_PER_UNIT = re.compile(
    rf"(?:/|per)[ (\[]*({_UNIT})(?!{_LETTER})|({_UNIT})\)? ?\^?[({{]?[-⁻][1¹]|s(?:ec)? ?/ ?(rad)",
    re.IGNORECASE,
)
# The square root of a unit, as in "√Hz", "rtHz" and "Hz^0.5".
_ROOT_OF_UNIT = re.compile(
    rf"(?:√|sqrt|root|(?<!{_LETTER})rt)[ .({{-]*({_UNIT})"
    rf"|({_UNIT})\)?(?: ?\^ ?| ?\*\* ?)?[({{]?[-⁻]?(?:0?[.,]5|1[/⁄]2|¹[/⁄ᐟ]²)",
    re.IGNORECASE,
)
# A legacy code page has no √, and leaves one of these in its place.
_LOST_ROOT = rf"/ ?[?v{REPLACEMENT_CHARACTER}]+\(?{_UNIT}"
_UNCLEAR_DENSITY = re.compile(
    rf"{_LOST_ROOT}|√|sqrt|(?:amplitude|linear) spectral|(?<!{_LETTER})(?:log10|(?:log|lg|ln) ?\()",
    re.IGNORECASE,
)
_PER_BAND = re.compile(r"(?:/|per) ?(?:oct|decade|bin|band|line|order|rad)", re.IGNORECASE)
_SQUARED_BRACKET = re.compile(r"[)\]] ?(?:²|\^2|\*\*2)")
_DECIBELS = _words(r"db(?!\d)[a-z]?|dbfs|decibels?")
_DECIBELS_RE_ONE = re.compile(r"db[ ,(\[]*re[fl]?[.: ]*1(?:\.0+)? ?(?![\d.,^*x×]|e[-+\d])", re.I)
_TWO_SIDED = _words(r"(?:two|double|2)[ -]?sided")
_AMPLITUDE = _words(r"amplitude|magnitude|g?rms|g?pk|peak")
_DENSITY = _words(r"psd|asd|density")
# What parts the words of a name such as "freq_khz", "freqRadPerSec" or "PSDdB".
_WORD_BREAK = re.compile(r"_|(?<=[a-z]{2})(?=[A-Z])(?!B|Hz)|(?<=[A-Za-z])(?=dB|kHz)")


def is_frequency_unit(text: str) -> bool:
    """Return whether a text is a unit of frequency and no more, with or without brackets."""
    return _FREQUENCY_UNIT.fullmatch(_plain(text).strip("()[] ")) is not None


def is_unit(text: str) -> bool:
    """Return whether a text that follows a number is a unit of frequency or of a density."""
    if is_frequency_unit(text) or text.lower() in ("s", "ms", "sec"):
        return True
    last_word = text.rpartition(" ")[2]
    is_per_unit = _PER_UNIT.search(last_word) or _ROOT_OF_UNIT.search(last_word)
    return bool(_DECIBELS.fullmatch(text) or (is_per_unit and text == last_word))


def names_frequency(heading: str) -> bool:
    """Return whether a heading is that of a column of frequencies."""
    text = _plain(heading)
    is_density = _DENSITY.search(text) or ("²" in text or "^2" in text)
    return _FREQUENCY_HEADING.fullmatch(text) is not None and not is_density


def frequency_unit(where: str, label: str) -> float | None:
    """Return the size in Hz of the unit that the label of a frequency states, if it states one."""
    text = _VALUE_WITH_UNIT.sub("", _plain(label))
    sizes = {_size_in_hertz(unit) for unit in _FREQUENCY_UNIT.findall(text)}
    is_angular_without_unit = _ANGULAR.search(text) and not sizes
    is_no_frequency = _NO_FREQUENCY.search(_FREQUENCY_UNIT.sub("", text))
    if len(sizes) > 1 or is_angular_without_unit or is_no_frequency or _SCALE_FACTOR.search(label):
        raise InputError(
            f"{where}: {label!r} is not a frequency in one known unit; give frequencies, "
            "under a heading that says Hz, kHz, rad/s or rpm"
        )
    return sizes.pop() if sizes else None


def density_per_hertz(where: str, label: str, values: Array, is_in_hertz: bool) -> Array:
    """Convert values with the given label to a one-sided PSD per Hz.

    Unless the table's frequencies are in Hz, the label must say per which unit the density is.
    """
    text = _plain(label)
    root = _ROOT_OF_UNIT.search(text)
    per_unit = root or _PER_UNIT.search(text)
    is_unclear = (
        _SQUARED_BRACKET.search(text, root.end()) if root else _UNCLEAR_DENSITY.search(text)
    )
    if is_unclear:
        raise InputError(
            f"{where}: {label!r} may be a root or a logarithm of the density; give the density "
            "itself, as in g^2/Hz, or its root under a heading such as g/sqrt(Hz)"
        )
    names_other_unit = _PER_BAND.search(text) or _units_other_than_hertz(text)
    if not per_unit and (names_other_unit or not is_in_hertz):
        raise InputError(
            f"{where}: not all is in Hz, and {label!r} does not say per which unit of frequency "
            "the density is; add that to its heading, as in g^2/Hz or g^2/(rad/s)"
        )

    if _DECIBELS.search(text):
        if not (per_unit and _DECIBELS_RE_ONE.search(text)):
            raise InputError(
                f"{where}: {label!r} is in dB, but not relative to a density of 1; give the "
                "density itself, or a heading such as 'dB re 1 g^2/Hz'"
            )
        # A level is the same for a density as for its root.
        with np.errstate(over="ignore"):
            values = 10 ** (values / 10)
    elif root:
        # The sign is kept, so that a negative value is still refused.
        values = values * np.abs(values)
    elif _AMPLITUDE.search(text) and not (per_unit or _DENSITY.search(text)):
        warn(
            f"{where}: {label!r} is read as a power spectral density, not as an amplitude; "
            "if it is one, add its unit to the heading, as in g^2/Hz"
        )

    if _TWO_SIDED.search(text):
        values = 2 * values
    if per_unit:
        unit = next(filter(None, per_unit.groups()))
        values = values / _size_in_hertz("rad/s" if unit.lower() == "rad" else unit)
    return values


def refuse_units_in_title(where: str, title: str, frequency_label: str, density_label: str) -> None:
    """Raise if a title or comment names a unit to convert, and the columns do not settle it."""
    text = _VALUE_WITH_UNIT.sub("", _plain(title))
    density_text = _plain(density_label)
    suspects = []
    if frequency_unit(where, frequency_label) is None:
        suspects += _units_other_than_hertz(text)
        suspects += _words(r"periods?(?! *[:=]? *\d)|omega|ω").findall(text)
    if not (_PER_UNIT.search(density_text) or _ROOT_OF_UNIT.search(density_text)):
        without_slopes = re.sub(r"db ?(/|per) ?(oct|dec)", "", text, flags=re.IGNORECASE)
        for pattern in (_DECIBELS, _ROOT_OF_UNIT, _UNCLEAR_DENSITY):
            suspects += [match[0] for match in pattern.finditer(without_slopes)]
        suspects += [
            match[0]
            for match in _PER_UNIT.finditer(text)
            if not re.search(r"(?<![a-z])(hz|hertz|cps)", match[0], re.IGNORECASE)
        ]
    if not _TWO_SIDED.search(density_text):
        suspects += _TWO_SIDED.findall(text)
    if suspects:
        raise InputError(
            f"{where} says {suspects[0]!r}, but not of which column; state the units in a heading "
            "above each column, as in 'frequency (Hz), density (g^2/Hz)', or delete that line"
        )


def _units_other_than_hertz(text: str) -> list[str]:
    units = _FREQUENCY_UNIT.findall(_VALUE_WITH_UNIT.sub("", text))
    return [unit for unit in units if _size_in_hertz(unit) != 1]


def _plain(text: str) -> str:
    """Return a text in plain characters, with spaces between its words."""
    return _WORD_BREAK.sub(" ", normalise_typography(text))


def _size_in_hertz(unit: str) -> float:
    return next(
        size
        for spellings, size in _HERTZ_PER_UNIT.items()
        if re.fullmatch(spellings, unit, re.IGNORECASE)
    )
