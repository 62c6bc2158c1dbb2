"""A user's algorithm: a plain function on a networkx graph, and what it may answer.

Nothing here loads a kernel, so a process that only calls functions starts quickly.
"""

import ctypes
import threading
import traceback
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import Any, NamedTuple

from qos_app.routing.link import BANDWIDTH, Link

_LONGEST_QUOTE = 200


@dataclass(frozen=True)
class PathRequest:
    """What a user's function is asked for.

    Attributes:
        bandwidth_mbps: The least `bandwidth_mbps` of every link on the path; 0 for any.
        limits: The highest total of each limited metric, such as `{"delay_ms": 20}`.
        minimize: The metric of which the least is wanted, or None.
        flow: Tells this flow from others between the same nodes, for hashing.
        at_least: The least of any other metric that every link on the path must have.
    """

    bandwidth_mbps: float = 0.0
    limits: Mapping[str, float] = field(default_factory=dict)
    minimize: str | None = None
    flow: Hashable = None
    at_least: Mapping[str, float] = field(default_factory=dict)


PathFunction = Callable[..., Iterable[Any] | None]


class Question(NamedTuple):
    """One call of a function. Links are known by their place in `links`."""

    nodes: Sequence[Hashable]
    links: Sequence[Link]
    avoided: Collection[int]
    src: Hashable
    dst: Hashable
    request: PathRequest
    parameters: Mapping[str, object]


Caller = Callable[[Question, float], list[int] | None]
"""Asks a function within so many seconds. Returns its path's links, or raises `AnswerError`."""


class AnswerError(Exception):
    """An algorithm gave no answer that can be used. `cause` reads on from its name."""

    def __init__(self, cause: str, trace: str = "", limit: str | None = None) -> None:
        super().__init__(cause, trace, limit)
        self.cause, self.trace, self.limit = cause, trace, limit


def ask(function: PathFunction, question: Question) -> list[int] | None:
    """Call the function on a graph of its own, which it may change, and read its answer."""
    import networkx as nx

    between = _links_between(question)
    graph = nx.DiGraph()
    graph.add_nodes_from(question.nodes)
    for (src, dst), numbers in between.items():
        links = [_attributes(question.links[number]) for number in numbers]
        graph.add_edges_from([(src, dst, {**links[0], "links": links})])
    try:
        answer = function(
            graph, question.src, question.dst, question.request, **question.parameters
        )
        if answer is None:
            return None
        if isinstance(answer, str | Mapping) or not isinstance(answer, Iterable):
            raise AnswerError(f"returned {_quoted(answer)}, which is not a list of nodes")
        steps = list(islice(answer, len(question.nodes) + 1))
        return _path_of(steps, between, question) if steps else None
    except nx.NetworkXNoPath:
        return None
    except AnswerError:
        raise
    except BaseException as error:
        raise failure(error) from None


def failure(error: BaseException) -> AnswerError:
    """Word an exception of a user's code. The traceback leaves out our own frame."""
    frames = error.__traceback__ and error.__traceback__.tb_next
    trace = "".join(traceback.format_exception(type(error), error, frames))
    summary = traceback.format_exception_only(error)[-1]
    return AnswerError(f"raised {_shortened(summary)}", trace)


def in_thread(load: Callable[[], PathFunction]) -> Caller:
    """Call the function in this process, so that it may be a closure and keep its state."""

    def call(question: Question, seconds: float) -> list[int] | None:
        function = load()
        outcome: list[list[int] | AnswerError | None] = []

        def work() -> None:
            try:
                outcome.append(ask(function, question))
            except AnswerError as error:
                outcome.append(error)

        import networkx  # noqa: F401  (loading it must not use up the function's time)

        thread = threading.Thread(target=work, daemon=True)
        thread.start()
        try:
            thread.join(min(seconds, threading.TIMEOUT_MAX))
        finally:
            if is_late := not outcome:
                # Takes effect at its next line of Python, so a loop ends at once.
                ident, stop = ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, stop)
        if is_late:
            raise too_slow(seconds)
        if isinstance(outcome[0], AnswerError):
            raise outcome[0]
        return outcome[0]

    return call


def too_slow(seconds: float) -> AnswerError:
    return AnswerError(f"ran longer than its limit of {seconds:g} s, and was stopped")


def _links_between(question: Question) -> dict[tuple[Hashable, Hashable], list[int]]:
    """Of parallel links, the one that suits the request best comes first."""
    request = question.request
    metric = request.minimize or next(iter(request.limits), "delay_ms")

    def unsuitability(number: int) -> tuple[float, float]:
        metrics = question.links[number].metrics
        lacking = max(0.0, request.bandwidth_mbps - metrics.get(BANDWIDTH, 0.0))
        return lacking, metrics.get(metric, 0.0)

    between: dict[tuple[Hashable, Hashable], list[int]] = {}
    for number, link in enumerate(question.links):
        if number not in question.avoided:
            between.setdefault((link.src, link.dst), []).append(number)
    for numbers in between.values():
        if len(numbers) > 1:
            numbers.sort(key=unsuitability)
    return between


def _attributes(link: Link) -> dict[str, Any]:
    bounds = {name: link.bounds.get(name, (value, value)) for name, value in link.metrics.items()}
    return {**link.metrics, "hops": 1, "bounds": bounds}


def _path_of(
    steps: list[Any], between: Mapping[tuple[Hashable, Hashable], list[int]], question: Question
) -> list[int]:
    """Read a list of nodes, or of edges as (u, v) or (u, v, place among the parallel links)."""

    def refuse(why: str) -> AnswerError:
        return AnswerError(f"returned {_quoted(steps)}, which is not a path: {why}")

    if not all(isinstance(step, Hashable) for step in steps):
        raise refuse("it must be one list of nodes")
    are_edges = steps[0] != question.src and all(
        isinstance(step, tuple) and len(step) in (2, 3) for step in steps
    )
    edges = steps if are_edges else list(pairwise(steps))
    nodes = [edges[0][0], *(edge[1] for edge in edges)] if are_edges else steps
    if (nodes[0], nodes[-1]) != (question.src, question.dst):
        raise refuse(f"it must lead from {question.src!r} to {question.dst!r}")
    if len(set(nodes)) < len(nodes):
        raise refuse("it visits a node twice")
    path = []
    for at, (src, dst, *given) in zip(nodes, edges, strict=False):
        numbers, place = between.get((src, dst), []), given[0] if given else 0
        if src != at:
            raise refuse(f"it jumps from {at!r} to {src!r}")
        if place not in range(len(numbers)):
            which = f" {place!r}" if numbers else ""
            raise refuse(f"there is no link{which} from {src!r} to {dst!r}")
        path.append(numbers[int(place)])
    return path


def _quoted(value: object) -> str:
    return _shortened(repr(value))


def _shortened(text: str) -> str:
    text = "".join(filter(str.isprintable, " ".join(text[: 2 * _LONGEST_QUOTE].split())))
    return text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "..."
