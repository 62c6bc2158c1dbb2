"""A YAML file as a pydantic model, with every mistake told by file, line, key and cause."""

import os
import re
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from qos_app.errors import InputError
from qos_app.formats.text import MIB, did_you_mean, read_text
from qos_app.formats.yaml_tree import KeyPath, Tree, dotted, locate, parse_yaml

__all__ = ["describe_errors", "read_model"]

M = TypeVar("M", bound=BaseModel)

MAX_BYTES = 8 * MIB
_MOST_ERRORS_SHOWN = 100

# By the first word of pydantic's error type.
_EXPECTED = {
    **dict.fromkeys(["model", "dict", "mapping", "dataclass"], "a mapping (key: value)"),
    **dict.fromkeys(["list", "tuple", "set", "frozen"], "a list"),
    **dict.fromkeys(["string", "path"], "text"),
    "bool": "true or false",
    "float": "a number",
    "int": "a whole number",
}


def read_model(
    path: str | os.PathLike[str],
    model: type[M],
    warnings: list[str] | None = None,
    doubts: Callable[[M], Iterable[tuple[KeyPath, str]]] = lambda _: (),
) -> M:
    """Read a YAML file into a model. Every scalar but null reaches the model as text.

    Raises InputError with one `FILE:LINE: key.path: cause` line for each mistake. `warnings`
    gets such a line for a guessed encoding, and for each of the `doubts` about the result.
    """
    guesses: list[str] = []
    tree = parse_yaml(read_text(path, MAX_BYTES, guesses), str(path))
    result = validate_tree(tree, model, str(path))
    if warnings is not None:
        warnings += [f"{path}: {guess}" for guess in guesses]
        warnings += [f"{locate(tree, at, str(path))}: {doubt}" for at, doubt in doubts(result)]
    return result


def validate_tree(tree: Tree, model: type[M], source: str) -> M:
    """Validate a parsed document, with the errors of `read_model`."""
    try:
        return model.model_validate(tree.value)
    except ValidationError as error:
        problems = list(islice(_problems(error, model), _MOST_ERRORS_SHOWN + 1))
    problems.sort(key=lambda problem: tree.line_of(problem[0]))
    lines = [f"{locate(tree, path, source)}: {cause}" for path, cause in problems]
    if len(lines) > _MOST_ERRORS_SHOWN:
        lines[_MOST_ERRORS_SHOWN:] = ["and more"]
    raise InputError("\n".join(lines))


def describe_errors(error: ValidationError, model: type[BaseModel]) -> list[tuple[str, str]]:
    """Return each mistake as its dotted field (`services.0.bandwidth`) and a plain cause."""
    return [(dotted(path), cause) for path, cause in _problems(error, model)]


def _problems(error: ValidationError, model: type[BaseModel]) -> Iterator[tuple[KeyPath, str]]:
    seen = set()
    for details in error.errors(include_url=False):
        path, known_keys = _follow(details["loc"], model)
        # Each member of a union complains about the same value; one complaint is enough.
        if path not in seen:
            seen.add(path)
            yield path, _cause(details, known_keys)


def _follow(location: KeyPath, model: type[BaseModel]) -> tuple[KeyPath, list[str]]:
    """Drop the names of union members from a location, and list the keys valid at its end."""
    path: list[str | int] = []
    expected: list[Any] = [model]
    fields: dict[str, Any] = {}
    at_union = False
    for step in location:
        fields = {
            field.alias or name: field.annotation
            for kind in expected
            if isinstance(kind, type) and get_origin(kind) is None and issubclass(kind, BaseModel)
            for name, field in kind.model_fields.items()
        }
        if isinstance(step, str) and step not in fields and (at_union or step == "[key]"):
            at_union = False
            continue
        path.append(step)
        inner = [fields[step]] if step in fields else [_item_type(kind) for kind in expected]
        expected = [member for kind in inner for member in _members(kind)]
        at_union = len(expected) > 1
    return tuple(path), list(fields)


def _item_type(container: Any) -> Any:
    arguments = [argument for argument in get_args(container) if argument is not ...]
    return arguments[-1] if arguments else None


def _members(annotation: Any) -> list[Any]:
    origin = get_origin(annotation)
    if origin is Annotated:
        return _members(get_args(annotation)[0])
    if origin in (Union, types.UnionType):
        return [member for argument in get_args(annotation) for member in _members(argument)]
    return [] if annotation in (None, types.NoneType) else [annotation]


def _cause(details: ErrorDetails, known_keys: list[str]) -> str:
    kind, value, context = details["type"], details["input"], details.get("ctx", {})
    if kind == "extra_forbidden":
        hint = did_you_mean(str(details["loc"][-1]), known_keys)
        return "unknown key" + (hint or f"; the keys here are {', '.join(known_keys)}")
    if kind == "missing":
        return "is required"
    if kind in ("value_error", "assertion_error") and "error" in context:
        return str(context["error"])
    if kind in ("literal_error", "enum"):
        hint = did_you_mean(str(value), re.findall(r"'([^']*)'", context["expected"]))
        return f"must be {context['expected']}, not {_shown(value)}{hint}"
    if kind in ("too_short", "string_too_short") and context["min_length"] == 1:
        return "must not be empty"
    expected = _EXPECTED.get(kind.split("_")[0])
    if expected and kind.endswith(("_type", "_parsing", "_from_float")):
        return f"must be {expected}, not {_shown(value)}"
    message = re.sub(r"^\w+ should", "must", details["msg"]).replace(" after validation", "")
    message = message.replace("greater than or equal to", "at least")
    message = message.replace("less than or equal to", "at most")
    return message if ", not " in message else f"{message}, not {_shown(value)}"


def _shown(value: object) -> str:
    if value is None:
        return "empty"
    if isinstance(value, Mapping | list):
        return "a list" if isinstance(value, list) else "a mapping"
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
