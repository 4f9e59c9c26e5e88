"""The syntax of Abaqus decks: keyword lines with their options, data lines, and further files."""

import csv
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from wgstokes.io.meshes.source import contents, limit_for, too_large
from wgstokes.support.text import as_text

_DEEPEST = 8  # of files that include files
_COST_OF_A_FILE = 1 << 12  # in bytes, besides its own, so that empty ones count too


class Card(NamedTuple):
    """A keyword and its options, in capitals and without spaces, and its data lines."""

    keyword: str
    options: dict[str, str]
    lines: list[str]

    def rows(self) -> Iterator[list[str]]:
        """The fields of each line; empty ones stay, except at its end."""
        return map(fields, self.lines)


def fields(line: str) -> list[str]:
    """The fields between commas, which may be quoted."""
    found = next(csv.reader([line], skipinitialspace=True)) if '"' in line else line.split(",")
    words = [word.strip() for word in found]
    while words and not words[-1]:
        words.pop()
    return words


def read_cards(path: Path, data: bytes, known: Mapping[str, Collection[str]]) -> list[Card]:
    """A deck's cards. The `known` keywords and their options are spelled out if they are cut short.

    Those that know the option INPUT may have their data in that file.
    """
    known = {**known, "INCLUDE": ["INPUT"]}
    cards = [Card("", {}, [])]
    sizes = {path.resolve(): len(data)}
    room = -len(data)

    def read(file: Path, data: bytes, depth: int) -> None:
        nonlocal room
        for line in _lines(data):
            if not line.startswith("*"):
                cards[-1].lines.append(line)
                continue
            card = _card(line, known)
            if card.keyword != "INCLUDE":
                cards.append(card)
            if "INPUT" in card.options and "INPUT" in known.get(card.keyword, ()):
                # Abaqus starts every path from the main deck; other programs, from the last file.
                name = card.options["INPUT"].replace("\\", "/")
                other = (path if (path.parent / name).exists() else file).parent / name
                if not depth:
                    raise ValueError(f"it includes {other.name} without end; remove that line")
                more = contents(other, may_be_empty=True)
                sizes[other.resolve()], room = (
                    other.stat().st_size,
                    room - len(more) - _COST_OF_A_FILE,
                )
                if (limit := limit_for(sum(sizes.values()))) + room < 0:
                    raise too_large(limit)
                read(other, more, depth - 1)

    read(path, data, _DEEPEST)
    return cards[1:]


def _lines(data: bytes) -> Iterator[str]:
    """Without comments. A keyword line that ends in a comma goes on, unless data follow."""
    heading = ""
    for line in map(str.strip, as_text(data).split("\n")):
        if not line or line.startswith("**"):
            continue
        if heading and line[0].isalpha() and _is_option(line):
            line = heading + line
        elif heading:
            yield heading
        heading = line if line.startswith("*") and line.endswith(",") else ""
        if not heading:
            yield line
    if heading:
        yield heading


def _is_option(line: str) -> bool:
    flags = ("GENERATE", "INTERNAL", "UNSORTED")
    return "=" in line or spelled_out(fields(line)[0], flags) in flags


def spelled_out(word: str, choices: Collection[str]) -> str:
    """The one choice that starts with a word, or else the word; in capitals and without spaces."""
    word = "".join(word.split()).upper()
    matches = [choice for choice in choices if choice.startswith(word)]
    return matches[0] if word and len(matches) == 1 else word


def _card(line: str, known: Mapping[str, Collection[str]]) -> Card:
    # Quotes stand after the sign, where the csv module would not see them.
    parts = "".join(
        part.replace(",", "\0") if number % 2 else part
        for number, part in enumerate(line[1:].split('"'))
    )
    keyword, *options = (word.replace("\0", ",") for word in parts.split(","))
    keyword = spelled_out(keyword, known)
    pairs = (option.partition("=") for option in options)
    names = known.get(keyword, ())
    return Card(keyword, {spelled_out(key, names): value.strip() for key, _, value in pairs}, [])
