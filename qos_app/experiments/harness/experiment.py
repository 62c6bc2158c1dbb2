"""What an experiment declares, and what the user may ask of it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, TypeVar

from numpy.random import Generator

from qos_app.errors import InputError
from qos_app.experiments.harness.choices import Choice, parse_choices
from qos_app.experiments.harness.results import Measure, Results, Tally
from qos_app.formats import Topology

_MOST_LOAD = 10

T = TypeVar("T")
Size = Literal["quick", "default", "full"]

Trial = Callable[[Generator], Tally]
"""One independent repeat. It is sent to another process, and all its chance is in the generator."""


@dataclass(frozen=True)
class Options:
    """What is left empty, the experiment chooses."""

    size: Size = "default"
    seed: int = 1
    trials: int | None = None
    topology: Topology | None = None
    nodes: int | None = None
    load: float | None = None
    algorithms: tuple[Choice, ...] = ()
    policies: tuple[Choice, ...] = ()

    def pick(self, quick: T, default: T, full: T) -> T:
        return {"quick": quick, "default": default, "full": full}[self.size]


@dataclass(frozen=True)
class Experiment:
    """An experiment measures each series (an algorithm, say) at each x of each case (a network).

    Attributes:
        plan: Checks the options and gives the trials. Each is run `trials` times, and the n-th run
            of every one has the same random numbers, so that comparisons are paired.
        trials: How often, at the quick, default and full sizes.
        findings: Our figures for the claim, a sentence each.
        takes: The options that mean something here.
        algorithms, policies: The default lists.
        pools: The table sums over x, which only the CSV and the plot show.
        against: The plot sets the other measures against this one, in place of x.
    """

    name: str
    title: str
    claim: str
    plan: Callable[[Options], Iterable[Trial]]
    trials: tuple[int, int, int]
    measures: tuple[Measure, ...]
    findings: Callable[[Results], Iterable[str]]
    x_label: str
    series_label: str = "algorithm"
    takes: tuple[str, ...] = ("topology", "nodes", "algorithms")
    algorithms: str = ""
    policies: str = ""
    pools: bool = False
    log_x: bool = False
    against: Measure | None = None

    def check(self, options: Options) -> None:
        for option in ("topology", "nodes", "load", "algorithms", "policies"):
            if getattr(options, option) and option not in self.takes:
                takes = ", ".join(f"--{name}" for name in self.takes)
                raise InputError(f"{self.name} has no use for --{option}; it takes {takes}")
        if options.load is not None and not 0 < options.load <= _MOST_LOAD:
            raise InputError(f"--load must be above 0 and at most {_MOST_LOAD}, not {options.load}")
        if options.topology and options.nodes:
            raise InputError("give --topology or --nodes, not both")

    def default_choices(self, kind: Literal["algorithms", "policies"]) -> tuple[Choice, ...]:
        return parse_choices(text) if (text := getattr(self, kind)) else ()
