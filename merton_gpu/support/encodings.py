"""Telling how a text file was saved."""

_USUAL = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_CODE_PAGES = ["cp1252", "latin_1"]
"""Other code pages agree with these on digits and on the names of columns, and a guess among them can turn £ into Ł."""


def encoding_of(raw: bytes) -> str | None:
    from charset_normalizer import from_bytes

    matches = from_bytes(raw, cp_isolation=_USUAL + _CODE_PAGES, threshold=1.0, preemptive_behaviour=False)
    names = [own.encoding for own in matches]
    # Nearly any bytes are valid in a code page, and few are in UTF-8 by chance.
    return "utf_8" if "utf_8" in names and names[0] in _CODE_PAGES else next(iter(names), None)
