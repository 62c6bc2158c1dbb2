"""Runs the application on os-ken, which has no launcher of its own since version 4."""

import os
import warnings
from importlib import import_module


def make_cooperative() -> None:
    """Load os-ken on eventlet. Call it before anything else takes hold of the blocking sockets."""
    os.environ["OSKEN_HUB_TYPE"] = "eventlet"
    # eventlet and its resolver warn of their own age, which no operator can mend.
    with warnings.catch_warnings(record=True):
        import_module("eventlet").monkey_patch(thread=False)
        hub = import_module("os_ken.lib.hub")
        if not hasattr(hub, "HUB_TYPE"):
            import_module("qos_app.openflow.green_hub").make_green(hub)
        import_module("os_ken.base.app_manager")


def launch(**options: object) -> None:
    """Serve until interrupted. `options` are the framework's, such as `ofp_listen_host`."""
    from qos_app.openflow import framework

    framework.cfg.CONF(args=[], default_config_files=[], default_config_dirs=[])
    for name, value in options.items():
        framework.cfg.CONF.set_override(name, value)
    manager = framework.app_manager.AppManager.get_instance()
    manager.load_apps(["qos_app.app"])
    services = manager.instantiate_apps(**manager.create_contexts())
    try:
        framework.hub.joinall(services)
    finally:
        manager.close()
