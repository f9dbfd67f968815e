"""Typed reading of one TOML table, with errors that name the file, the key and the cure."""

import difflib
import json
from collections.abc import Mapping, Sequence
from types import EllipsisType
from typing import Any, TypeVar

from lowtide_aggregator.errors import InputError

Default = TypeVar("Default")


class Table:
    """`where` starts each message, as in `site.toml [limit]`. A key with no default is required."""

    def __init__(self, values: Mapping[str, Any], where: str) -> None:
        self.where = where
        self._values = values
        self._known: set[str] = set()

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def error(self, key: str, cure: str) -> InputError:
        found = _show(self._values[key]) if key in self else "missing"
        return InputError(f"{self.where}: {key} is {found}: {cure}")

    def raw(self, key: str) -> Any:
        """The value as it was written, or None, for a key that may have several types."""
        self._known.add(key)
        return self._values.get(key)

    def text(self, key: str, default: Default | EllipsisType = ...) -> str | Default:
        value = self.raw(key)
        if isinstance(value, str) and value.strip() and value.isprintable():
            return value
        return self._default(key, default, "give one line of text in quotes")

    def choice(
        self, key: str, choices: Sequence[str], default: Default | EllipsisType = ...
    ) -> str | Default:
        value = self.raw(key)
        if isinstance(value, str) and value in choices:
            return value
        return self._default(key, default, "give one of " + ", ".join(map(_show, choices)))

    def flag(self, key: str, default: Default | EllipsisType = ...) -> bool | Default:
        value = self.raw(key)
        if isinstance(value, bool):
            return value
        return self._default(key, default, "give true or false, without quotes")

    def integer(
        self, key: str, default: Default | EllipsisType = ..., *, low: int, high: int
    ) -> int | Default:
        value = self.raw(key)
        if type(value) in (int, float) and low <= value <= high and value == int(value):
            return int(value)
        return self._default(key, default, _range("a whole number", low, high, value))

    def number(
        self, key: str, default: Default | EllipsisType = ..., *, low: float, high: float
    ) -> float | Default:
        value = self.raw(key)
        if type(value) in (int, float) and low <= value <= high:
            return float(value)
        return self._default(key, default, _range("a number", low, high, value))

    def table(self, key: str) -> "Table":
        """The table under `key`, which is empty when the key is absent."""
        value = self.raw(key)
        if value is not None and not isinstance(value, dict):
            raise self.error(key, "write it as one table, under a heading in single brackets")
        nested = self.where.endswith("]")
        return Table(
            value or {}, f"{self.where[:-1]}.{key}]" if nested else f"{self.where} [{key}]"
        )

    def finish(self) -> None:
        """Refuse any key that no getter asked for."""
        known = sorted(self._known)
        for key in self._values:
            if key not in self._known:
                close = difflib.get_close_matches(key.lower(), known, 1)
                cure = f"did you mean {close[0]}?" if close else f"use {', '.join(known)}"
                raise InputError(f"{self.where}: unknown key {_show(key)}: {cure}")

    def _default(self, key: str, default: Default | EllipsisType, cure: str) -> Default:
        if key in self or default is ...:
            raise self.error(key, cure)
        return default


def _range(kind: str, low: float, high: float, value: object) -> str:
    quotes = ", without quotes" if isinstance(value, str) else ""
    return f"give {kind} from {low:.10g} to {high:.10g}{quotes}"


def _show(value: object) -> str:
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 60 else text[:57] + "..."
