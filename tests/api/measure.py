"""How long the API holds the control loop's thread. Run `pytest -s tests/api/measure.py`."""

import gc
import socket
import time

import eventlet
import networkx
from eventlet.green import subprocess

from qos_app.api.server import serve
from qos_app.config.api import Api
from qos_app.control.flows.flow import Flow
from tests.api.model import SERVICES, GreenGateway
from tests.model.world import World

PATHS = ["/v1/flows", "/v1/flows?state=refused", "/v1/links", "/v1/stats", "/metrics"]


def large_world():
    """A torus of 200 switches, with 100,000 copies of one flow."""
    torus = networkx.grid_2d_graph(10, 20, periodic=True)
    cables = list(networkx.convert_node_labels_to_integers(torus, 1).edges)
    world = World(cables, {"services": SERVICES}).start()
    src, dst = world.hosts[1], world.hosts[45]
    dst.announce()
    world.run(0.2)
    src.send(src.frame(dst, 5060))
    world.run(0.2)
    gc.freeze()  # As the controller does with its libraries.
    (like,) = world.flows
    for number in range(100_000):
        match = like.traffic.match._replace(src_port=number % 50_000, dst_port=number // 50_000)
        flow = Flow(
            f"copy-{number}", like.traffic._replace(match=match), like.service, like.contract
        )
        flow.confirmed, flow.history = like.confirmed, like.history
        world.controller.flows.add(flow)
    gc.collect()
    return world


def test_print_the_longest_holds():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        settings = Api(listen=f"127.0.0.1:{probe.getsockname()[1]}")
    serve(settings, GreenGateway(large_world()))
    for path in PATHS:
        curl = ["curl", "-sf", "--noproxy", "*", "-o", "/dev/null", "-w", "%{size_download}"]
        client = subprocess.Popen([*curl, settings.url + path], stdout=subprocess.PIPE)
        start = last = time.process_time()
        longest = 0.0
        while client.poll() is None:
            eventlet.sleep(0.0002)
            now = time.process_time()
            longest, last = max(longest, now - last), now
        assert client.returncode == 0
        megabytes = int(client.stdout.read()) / 1e6
        print(f"{path:24} {megabytes:6.1f} MB {last - start:5.2f} s, held {longest * 1e3:.1f} ms")
