from pathlib import Path

import networkx as nx

from qos_app.control.flows.flow import Stage
from qos_app.control.flows.lifecycle import STATES, TRANSITIONS, Change


def row_of(stage):
    after = [TRANSITIONS[stage].get(change) for change in Change]
    cells = [each.name.lower() if each else "" for each in after]
    state = "" if stage is Stage.NEW else f"`{STATES[stage]}`"
    return f"| {stage.name.lower()} | {state} | {' | '.join(cells)} |".replace("  ", " ")


def test_the_guide_shows_the_table():
    guide = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text(encoding="utf-8")
    assert " | ".join(change.name.lower().replace("_", " ") for change in Change) in guide
    assert [
        row for stage in Stage if TRANSITIONS[stage] and (row := row_of(stage)) not in guide
    ] == []


def test_every_stage_can_be_reached_and_can_end():
    graph = nx.DiGraph({stage: list(ways.values()) for stage, ways in TRANSITIONS.items()})
    assert nx.descendants(graph, Stage.NEW) == set(Stage) - {Stage.NEW}
    assert nx.ancestors(graph, Stage.ENDED) == set(Stage) - {Stage.ENDED}
