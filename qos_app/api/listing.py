"""Long lists, built a slice at a time, so that the event loop is never held for long.

A list has the items that existed when it was asked for, each as it was when its turn came.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Protocol, TypeVar
from urllib.parse import urlencode

from flask import Response, request
from pydantic_core import to_json

from qos_app.api.gateway import Gateway, read
from qos_app.control.controller import Controller

T = TypeVar("T")
V = TypeVar("V")
Item = TypeVar("Item", contravariant=True)

_SLICE_TIME = 0.001


class Query(Protocol[Item]):
    limit: int | None
    offset: int

    @property
    def has_filter(self) -> bool: ...

    def keeps(self, controller: Controller, item: Item, /) -> bool: ...


def encode(value: object) -> bytes:
    return to_json(value, inf_nan_mode="null")


def in_slices(
    gateway: Gateway, items: Sequence[T], view: Callable[[Controller, T], V | None]
) -> Iterator[list[V]]:
    """The views of the items, but for those that are None. Each list is one turn of the loop."""
    done = 0

    def one_slice(controller: Controller) -> list[V]:
        nonlocal done
        views, deadline = [], time.perf_counter() + _SLICE_TIME
        while done < len(items):
            if (viewed := view(controller, items[done])) is not None:
                views.append(viewed)
            done += 1
            if time.perf_counter() > deadline:
                break
        return views

    while done < len(items):
        yield read(gateway, one_slice)


def list_response(
    gateway: Gateway,
    query: Query[T],
    source: Callable[[Controller], Iterable[T]],
    view: Callable[[Controller, T], object],
) -> Response:
    """A JSON array, sent as it is built. `view` gives None for an item that has since gone."""
    items = read(gateway, lambda controller: list(source(controller)))
    if query.has_filter:
        kept = in_slices(gateway, items, lambda c, item: item if query.keeps(c, item) else None)
        items = list(chain.from_iterable(kept))
    end = query.offset + (query.limit or len(items))

    def encoded(controller: Controller, item: T) -> bytes | None:
        # At once: views that lingered would bring on full garbage collections, which are long.
        viewed = view(controller, item)
        return None if viewed is None else encode(viewed)

    slices = in_slices(gateway, items[query.offset : end], encoded)
    response = Response(_array(slices), mimetype="application/json")
    response.headers["X-Total-Count"] = len(items)
    if end < len(items):
        others = [pair for pair in request.args.items(multi=True) if pair[0] != "offset"]
        following = urlencode([*others, ("offset", end)])
        response.headers["Link"] = f'<{request.path}?{following}>; rel="next"'
    return response


def _array(slices: Iterable[list[bytes]]) -> Iterator[bytes]:
    yield b"["
    separator = b""
    for views in filter(None, slices):
        yield separator + b",".join(views)
        separator = b","
    yield b"]\n"
