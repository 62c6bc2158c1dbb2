"""`qos-app emulate`: a Mininet network with the controller, left at Mininet's prompt."""

from typing import TYPE_CHECKING

import click

from qos_app.cli.display import print_accuracy, print_rows, print_warnings
from qos_app.cli.topology_options import topology_argument
from qos_app.formats import Topology

if TYPE_CHECKING:
    from qos_app.emulation import Lab
    from qos_app.emulation.wires import Queue


@click.command()
@topology_argument
@click.option("--config", metavar="FILE", help="The controller's configuration.")
@click.option(
    "--api",
    metavar="HOST:PORT",
    help="Where to offer the REST API; port 0 is any.  [default: as configured, or 127.0.0.1:8181]",
)
@click.option(
    "--queue",
    type=click.Choice(["priority", "fifo"]),
    default="priority",
    show_default=True,
    help="Whether links send probes and marked packets ahead of the rest.",
)
@click.option("--scale", default=1.0, metavar="FACTOR", help="Multiply every link's rate.")
@click.option("--seed", default=1, show_default=True, help="For the links' loss and jitter.")
def emulate(
    topology: Topology, config: str | None, api: str | None, queue: "Queue", scale: float, seed: int
) -> None:
    """Run the controller on an emulated network.

    TOPOLOGY is a file, a bundled name, or topohub:GROUP/NAME; or use --topo and --custom, as
    with mn. Needs root. Ends at Mininet's prompt, which also takes commands from a pipe.
    """
    from qos_app import emulation
    from qos_app.emulation.accuracy import measure_accuracy
    from qos_app.emulation.plan import Plan
    from qos_app.emulation.settings import Settings

    settings = Settings(config)
    print_warnings([*Plan(topology).warnings(), *settings.warnings])
    address = api or settings.api_address or "127.0.0.1:8181"

    def main() -> None:
        click.echo("Starting the network and the controller...", err=True)
        with emulation.emulate(
            topology, config=config, queue=queue, scale=scale, seed=seed, api=address, wait=False
        ) as lab:
            try:
                lab.wait_until_discovered(timeout=20)
            except emulation.EmulationError as error:
                lab.controller.check_running()
                print_warnings([str(error)])  # A very lossy link may never be found.
            accuracy = measure_accuracy(lab)
            _introduce(lab)
            print_accuracy(accuracy)
            click.echo("Try pingall, links or help. Leave with exit or Ctrl-D.")
            lab.prompt()

    emulation.run_isolated(main)


def _introduce(lab: "Lab") -> None:
    rows = [("switch", "host", "address", "node")]
    for switch in lab.switches:
        hosts = [(host.name, host.ip) for host in lab.hosts if host.port.switch == switch]
        rows += [(switch.bridge, host, ip, switch.name) for host, ip in hosts or [("-", "-")]]
    print_rows(rows)
    click.echo(f"\nREST API: {lab.api_url}/v1/links")
    click.echo(f"Controller's log: sh tail {lab.controller.log_file}")
