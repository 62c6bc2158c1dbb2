"""Times as people type and read them. Here a moment is in milliseconds since 1970."""

import time
from datetime import datetime, timedelta, timezone
from math import ceil

import click

from qos_app.errors import InputError
from qos_app.units import parse_duration

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_MILLISECOND = timedelta(milliseconds=1)


def next_second() -> int:
    """Relative times count from here, so that those of one command differ by round amounts."""
    return int(click.get_current_context().meta.setdefault(__name__, ceil(time.time()) * 1000))


def read_moment(text: str, option: str) -> int:
    """RFC 3339, `now`, or a time from now such as `+10min`."""
    if text.strip().lower() == "now":
        return int(time.time() * 1000)
    if text.strip().startswith("+"):
        return next_second() + read_length(text, option)
    from qos_app.config.fields import parse_moment

    try:
        return parse_moment(text)
    except ValueError as error:
        raise InputError(f"{option}: {error}; or write it from now, as in +10min") from None


def read_length(text: str, option: str) -> int:
    try:
        return round(parse_duration(text))
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def moment_of(answered: str) -> int:
    return (datetime.fromisoformat(answered) - _EPOCH) // _MILLISECOND


def write_moment(moment: int) -> str:
    try:
        text = (_EPOCH + moment * _MILLISECOND).isoformat(timespec="milliseconds")
    except OverflowError:
        raise InputError("that time is past the year 9999") from None
    return text.removesuffix("+00:00").removesuffix(".000") + "Z"


def time_text(answered: str | None) -> str | None:
    """One of the API's times, shorter, and still fit to be given to --start."""
    return answered and write_moment(moment_of(answered))
