"""Carries out the runs of a plan, one after another."""

from collections.abc import Callable, Iterator

from qos_app.compare.outcome import Outcome, Result
from qos_app.compare.plan import Plan, Run
from qos_app.compare.search_time import time_searches
from qos_app.plugins.offers import offer_as_typed, withdraw_typed

Runner = Callable[[Plan, Run, Callable[[float], None]], Outcome]
"""It tells now and then what share of its run is done."""


def results(plan: Plan, runner: Runner, progress: Callable[[float], None]) -> Iterator[Result]:
    """A user's function is loaded afresh each time, so that no run inherits another's state."""
    runs = list(plan.runs())
    for done, run in enumerate(runs):
        try:
            offer_as_typed(run.algorithm.name, plan.options.timeout_s)
            searches = time_searches(plan, run)
            offer_as_typed(run.algorithm.name, plan.options.timeout_s)
            outcome = runner(plan, run, lambda share, n=done: progress((n + share) / len(runs)))  # type: ignore[misc]
        finally:
            withdraw_typed()
        if searches.fault and searches.fault not in plan.warnings:
            plan.warnings.append(searches.fault)
        progress((done + 1) / len(runs))
        yield Result(plan, run, outcome, searches.median_ms)
