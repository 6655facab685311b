"""Text files in the encodings that Windows and spreadsheets write."""

import codecs
import re

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_LATIN = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "gb18030", "cp932", "cp949", "cp950"]
# The five bytes that Windows-1252 lacks keep their numbers, so that different names stay different.
_WESTERN = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}
_SAMPLE_BYTES = 2**20


def decoded(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32. Anything else raises UnicodeDecodeError."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:  # UTF-16 without a mark
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    return data.decode("utf-8-sig").lstrip("\ufeff")


def decoded_by_guess(data: bytes) -> tuple[str, str]:
    """Text in one of Windows' older encodings, and that encoding's name."""
    runs = [len(each) for each in re.findall(rb"[\x80-\xff]+", data[:_SAMPLE_BYTES])]
    # Accents come singly or in pairs. A detector, given a few short names, would mistake them.
    if 4 * sum(run for run in runs if run > 2) > sum(runs):
        import charset_normalizer

        if best := charset_normalizer.from_bytes(data, cp_isolation=_NOT_LATIN).best():
            return str(best), best.encoding
    return data.decode("latin-1").translate(_WESTERN), "Windows-1252"
