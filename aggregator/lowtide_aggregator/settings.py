"""Settings as pydantic models, with errors that name the file, the key and the cure."""

import difflib
import json
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self, TypeVar, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)
from pydantic.fields import FieldInfo

from lowtide_aggregator.errors import InputError


class Wrong(ValueError):
    """Raised by a check across keys. `keys` leads from the checked table to the one to change."""

    def __init__(self, *keys: str, cure: str, found: str = "") -> None:
        self.keys, self.cure, self.found = keys, cure, found


def must(holds: Callable[[Any], object], cure: str) -> AfterValidator:
    def check(value: Any) -> Any:
        if not holds(value):
            raise ValueError(cure)
        return value

    return AfterValidator(check)


_ONE_LINE = "give one line of text in quotes"
Text = Annotated[str, must(lambda text: text.strip() and text.isprintable(), _ONE_LINE)]
Whole = Annotated[int, BeforeValidator(lambda n: int(n) if type(n) is float and n % 1 == 0 else n)]
Port = Annotated[Whole, Field(ge=1, le=65535)]
File = Annotated[Text, AfterValidator(lambda name, info: str(info.context["folder"] / name))]


class Section(BaseModel):
    """One table. A field's `description` is its cure, and `repr=False` marks a secret."""

    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, defer_build=True)

    def but(self, **changes: Any) -> Self:
        """A copy with these changes, which are not checked."""
        return self.model_copy(update=changes)

    @model_validator(mode="wrap")
    @classmethod
    def _explain(cls, values: Any, validate: Callable[[Any], Self]) -> Self:
        if not isinstance(values, dict | cls):
            raise ValueError("write it as one table, under a heading in single brackets")
        try:
            return validate(values)
        except ValidationError as errors:
            # A key that seems to be missing is more likely misspelt.
            error = min(errors.errors(), key=lambda each: each["type"] == "missing")
        keys, cause = tuple(map(str, error["loc"])), error.get("ctx", {}).get("error")
        if isinstance(cause, Wrong):
            raise Wrong(*keys, *cause.keys, cure=cause.cure, found=cause.found)
        if error["type"] == "extra_forbidden":
            known = sorted(cls.model_fields)
            close = difflib.get_close_matches(keys[0].lower(), known, 1)
            cure = f"did you mean {close[0]}?" if close else f"use {', '.join(known)}"
            raise Wrong(keys[0], cure=cure, found="unknown")
        field = cls.model_fields[keys[0]]
        cure = str(cause or field.description or _cure(field, error["input"]))
        raise Wrong(keys[0], cure=cure, found="" if field.repr else "wrong")


Model = TypeVar("Model", bound=Section)


def parse(model: type[Model], values: Mapping[str, Any], file: object, **context: Any) -> Model:
    try:
        return model.model_validate(values, context=context)
    except ValidationError as errors:
        wrong: Wrong = errors.errors()[0]["ctx"]["error"]
    *tables, key = wrong.keys
    for table in tables:
        values = values.get(table, {})
    found = (wrong.found or _show(values[key])) if key in values else "missing"
    where = f"{file} [{'.'.join(tables)}]" if tables else file
    what = f"unknown key {_show(key)}" if wrong.found == "unknown" else f"{key} is {found}"
    raise InputError(f"{where}: {what}: {wrong.cure}")


def _cure(field: FieldInfo, value: object) -> str:
    kinds: list[Any] = [field.annotation, *field.metadata]
    for kind in kinds:  # It grows as optional and annotated types are unwrapped.
        if get_origin(kind) is Literal:
            return "give one of " + ", ".join(map(_show, get_args(kind)))
        kinds += kind.metadata if isinstance(kind, FieldInfo) else get_args(kind)
    if int in kinds or float in kinds:
        low, high = (
            next(getattr(k, end) for k in kinds if hasattr(k, end)) for end in ("ge", "le")
        )
        number = "a whole number" if int in kinds else "a number"
        quotes = ", without quotes" if isinstance(value, str) else ""
        return f"give {number} from {low:.10g} to {high:.10g}{quotes}"
    return "give true or false, without quotes" if bool in kinds else _ONE_LINE


def _show(value: object) -> str:
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 60 else text[:57] + "..."
