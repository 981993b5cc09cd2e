"""Telling how a text file was saved."""

_USUAL = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
"""Other code pages agree with these on digits and on the names of columns, and a guess among them can turn £ into Ł."""


def encoding_of(raw: bytes) -> str | None:
    from charset_normalizer import from_bytes

    best = from_bytes(raw, cp_isolation=_USUAL, threshold=1.0, preemptive_behaviour=False).best()
    return None if best is None else best.encoding
