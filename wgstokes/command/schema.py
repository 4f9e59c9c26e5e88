"""Check what a TOML file holds against a description of its tables and keys.

A kind is a function of a value and of its `Place`. It returns the value for Python, or raises.
"""

import dataclasses
import difflib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NoReturn

from wgstokes.support.arguments import is_finite


@dataclasses.dataclass(frozen=True)
class Place:
    """Where in a file a value stands, such as `boundaries[2].on`."""

    file: Path
    key: str = ""

    def __truediv__(self, key: str | int) -> "Place":
        step = f"[{key + 1}]" if isinstance(key, int) else f".{key}"
        return Place(self.file, f"{self.key}{step}".removeprefix("."))

    def refuse(self, complaint: str) -> NoReturn:
        """Raise a `ValueError` that says where."""
        raise ValueError(f"{self.file}: {self.key or 'the file'} {complaint}")


type Kind = Callable[[Any, Place], Any]


def nearest(word: str, choices: Collection[str]) -> str:
    """A hint at the choice that is most like a wrong word."""

    def likeness(choice: str) -> tuple[bool, float]:
        a = word.casefold()
        b = choice.casefold()
        return a == b, difflib.SequenceMatcher(None, a, b).ratio() + (a in b) / 4

    return f"did you mean {max(choices, key=likeness)!r}? There are: {', '.join(choices)}"


def plain(wanted: str, *types: type, holds: Callable[[Any], bool] = lambda _: True) -> Kind:
    """The kind of the values of some types, for which a test holds."""

    def check(value: Any, place: Place) -> Any:
        if type(value) not in types or not holds(value):
            place.refuse(f"must be {wanted}, not {value!r:.60}")
        return value

    return check


number = plain("a finite number", int, float, holds=is_finite)
positive = plain("a positive number", int, float, holds=lambda v: v > 0 and is_finite(v))
count = plain("a whole number from 1 up", int, holds=lambda value: value > 0)
flag = plain("true or false", bool)
text = plain("text in quotes", str)


def count_up_to(most: int) -> Kind:
    """The kind of a count with a limit."""
    return plain(f"a whole number from 1 to {most:,}", int, holds=lambda value: 0 < value <= most)


def path(value: Any, place: Place) -> Path:
    """One that is relative to the file. Windows' backslashes serve too."""
    return place.file.parent / Path(text(value, place).replace("\\", "/")).expanduser()


def choice(*words: str) -> Kind:
    """The kind of one of some words."""

    def check(value: Any, place: Place) -> str:
        if text(value, place) not in words:
            place.refuse(f"cannot be {value!r}; {nearest(value, words)}")
        return value

    return check


def listed(kind: Kind, or_one: bool = False) -> Kind:
    """The kind of a list."""

    def check(value: Any, place: Place) -> list:
        if isinstance(value, list):
            return [kind(item, place / index) for index, item in enumerate(value)]
        if not or_one:
            form = f"[[{place.key}]]" if isinstance(value, dict) else "[..., ...]"
            place.refuse(f"must be a list; write {form}")
        return [kind(value, place)]

    return check


def named(kind: Kind) -> Kind:
    """The kind of a table whose keys are the user's own names."""
    return lambda value, place: {
        name: kind(item, place / name) for name, item in _as_table(value, place).items()
    }


def table(kinds: Mapping[str, Kind], required: Collection[str] = ()) -> Kind:
    """The kind of a table with some of these keys."""

    def check(value: Any, place: Place) -> dict[str, Any]:
        for key in _as_table(value, place):
            if key not in kinds:
                place.refuse(f"has the unknown key {key!r}; {nearest(key, kinds)}")
        for key in required:
            if key not in value:
                place.refuse(f"lacks the key {key!r}; add it")
        return {key: kinds[key](item, place / key) for key, item in value.items()}

    return check


def instance(classes: Collection[type], kinds: Mapping[str, Kind], other: Kind) -> Kind:
    """The kind of a table that has a dataclass's name as its `type`, and that class's fields.

    The fields are of the given `kinds`, or else of the `other` kind.
    """
    by_name = {cls.__name__: cls for cls in classes}

    def check(value: Any, place: Place) -> Any:
        if "type" not in _as_table(value, place):
            place.refuse(f"lacks the key 'type'; make it one of {', '.join(by_name)}")
        cls = by_name[choice(*by_name)(value["type"], place / "type")]
        fields = dataclasses.fields(cls)
        keys = {"type": text} | {field.name: kinds.get(field.name, other) for field in fields}
        required = [field.name for field in fields if field.default is dataclasses.MISSING]
        arguments = table(keys, required)(value, place)
        return build(cls, place, {key: v for key, v in arguments.items() if key != "type"})

    return check


def build[T](create: Callable[..., T], place: Place, arguments: Mapping[str, Any]) -> T:
    """Call something with the keys of a table, and add the place to its complaints."""
    try:
        return create(**arguments)
    except (ValueError, TypeError, OSError) as error:
        place.refuse(f"cannot be used: {error}")


def _as_table(value: Any, place: Place) -> dict[str, Any]:
    if not isinstance(value, dict):
        place.refuse(f"must be a table of keys, as under [{place.key}], not {value!r:.60}")
    return value
