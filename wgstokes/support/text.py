"""Text as users save or type it."""

import codecs
from collections.abc import Collection


def as_utf8(data: bytes) -> bytes:
    """Without a byte-order mark, and recoded if it is UTF-16. Binary data stay as they are."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16").encode()
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def as_text(data: bytes) -> str:
    """Text with plain line ends and spaces."""
    data = as_utf8(data).replace(b"\r\n", b"\n").replace(b"\r", b"\n").replace(b"\t", b" ")
    try:
        return data.rstrip(b"\x1a").decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")  # what older programs write on Windows


class NameOrTag(str):
    """A word from a command line, where a name may look like a number."""

    def among(self, names: Collection[str]) -> int | str:
        """The name, if it is one of these; or else the tag, if it is a number."""
        return int(self) if self not in names and self.removeprefix("-").isdecimal() else str(self)
