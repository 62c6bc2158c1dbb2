"""`qos-app run`."""

import os
import signal
from contextlib import suppress

import click

from qos_app.cli.logs import LEVELS, start_logging


@click.command()
@click.option(
    "--config",
    metavar="FILE",
    type=click.Path(),
    envvar="QOS_APP_CONFIG",
    help="The configuration. Default: $QOS_APP_CONFIG, or none.",
)
@click.option(
    "--openflow",
    metavar="HOST:PORT",
    help="Where switches connect. Default: 127.0.0.1, ports 6653 and 6633.",
)
@click.option("--openflow-key", metavar="FILE", type=click.Path(), help="The TLS key, as PEM.")
@click.option("--openflow-cert", metavar="FILE", type=click.Path(), help="Its certificate.")
@click.option(
    "--openflow-ca",
    metavar="FILE",
    type=click.Path(),
    help="Admit only switches with a certificate from this authority.",
)
@click.option(
    "--log-level",
    type=click.Choice(LEVELS, case_sensitive=False),
    default="info",
    show_default=True,
    help="The least that is logged; debug includes the libraries.",
)
def run(
    config: str | None,
    openflow: str | None,
    openflow_key: str | None,
    openflow_cert: str | None,
    openflow_ca: str | None,
    log_level: str,
) -> None:
    """Run the controller.

    SIGHUP reloads the configuration. Ctrl-C or SIGTERM stops it; the switches keep their rules.
    """
    # Until the application takes them over.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        from qos_app.openflow.launcher import launch, make_cooperative

        make_cooperative()
        start_logging(log_level)

        from qos_app.config import CONFIG_VARIABLE
        from qos_app.config.fields import parse_host_port

        try:
            host, port = ("127.0.0.1", None) if openflow is None else parse_host_port(openflow)
        except ValueError as error:
            raise click.BadParameter(str(error), param_hint="--openflow") from None
        if config:
            os.environ[CONFIG_VARIABLE] = config
        launch(
            ofp_listen_host=host,
            ofp_tcp_listen_port=port,
            ofp_ssl_listen_port=port,
            ctl_privkey=openflow_key,
            ctl_cert=openflow_cert,
            ca_certs=openflow_ca,
        )
