"""OpenFlow over TLS, with five real switches."""

import pytest
import trustme

from qos_app.emulation import emulate, timing
from tests.operation.processes import LAUNCHERS, command_for, issue_certificate


@pytest.mark.network(alone=False)
@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_only_switches_with_a_certificate_are_served(isolated, tmp_path, launcher):
    authority = trustme.CA()
    ours, theirs = (issue_certificate(tmp_path, name, authority) for name in ("ours", "theirs"))
    foreign = issue_certificate(tmp_path, "foreign")

    def main():
        with emulate("diamond", controller=False) as lab:

            def call_with(files):
                command = ["ovs-vsctl", "set-ssl", files["key"], files["cert"], ours["ca"]]
                for switch in lab.switches:
                    switch.disconnect()  # so that it calls at once, with no back-off
                    command += ["--", "set", "controller", switch.bridge]
                    command += ['target="ssl:127.0.0.1:6653"']
                lab.run(*map(str, command)).check_returncode()

            lab.controller.command = command_for(launcher, 6653, **ours)
            lab.controller.start()
            call_with(foreign)
            lab.wait_for(lambda: "certificate verify failed" in lab.controller.log(), "a refusal")
            assert lab.api.get("/v1/switches") == []

            call_with(theirs)
            lab.wait_until_discovered()
            source, target = lab.host("s1"), lab.host("s4")
            status, made = lab.reserve(source, target, 7000, bandwidth="2Mbps", max_delay="20ms")
            assert status == 201
            assert lab.names(made["path"]) == ["s1", "s3", "s5", "s4"]
            report = source.send_udp(target, 7000, count=50).wait()
            with timing():
                assert report.lost == 0
                assert report.delay_ms < 20

            lab.controller.stop()
            assert "with TLS; their certificates are checked" in lab.controller.log()
            assert "Traceback" not in lab.controller.log()

    isolated(main)
