"""The `network` marker: skipped where no network can be emulated, except in CI."""

import os
import time
import traceback
import warnings
from contextlib import closing

import pytest

ATTEMPTS = 5
MISSED_TIMING = os.EX_TEMPFAIL
CALM_TIME, LONGEST_WAIT_FOR_CALM = 5, 60


def pytest_runtest_setup(item):
    if not item.get_closest_marker("network"):
        return
    from qos_app.emulation import missing_requirement

    if missing := missing_requirement():
        if os.environ.get("CI", "").lower() not in ("", "0", "false"):
            pytest.fail(missing, pytrace=False)
        pytest.skip(missing)


@pytest.fixture
def undisturbed(request):
    """Call a function that asserts. Emulated links run in real time, so it is called again if it
    failed `with timing():`, just after a hypervisor measurably held the machine up."""
    from qos_app.emulation import TimingError
    from qos_app.emulation.pauses import Pauses

    def call(attempt):
        with closing(Pauses()) as pauses:
            for _ in range(ATTEMPTS - 1):
                try:
                    return attempt()
                except TimingError:
                    time.sleep(1.1)  # for the sample that covers the failure
                    if not pauses.within(15):
                        raise
                warnings.warn(f"{request.node.name} failed during a pause", stacklevel=1)
                deadline = time.monotonic() + LONGEST_WAIT_FOR_CALM
                while pauses.within(CALM_TIME) and time.monotonic() < deadline:
                    time.sleep(0.5)
        return attempt()

    return call


@pytest.fixture
def isolated(undisturbed):
    """Call a function under `run_isolated`. If it fails, its traceback is in the test's stderr."""
    from qos_app.emulation import TimingError, run_isolated

    def telling_timing_apart(main):
        try:
            main()
        except TimingError:
            traceback.print_exc()
            raise SystemExit(MISSED_TIMING) from None

    def attempt(main):
        with pytest.raises(SystemExit) as ended:
            run_isolated(lambda: telling_timing_apart(main))
        if ended.value.code == MISSED_TIMING:
            raise TimingError("the isolated function failed; see its stderr")
        assert ended.value.code == 0, "the isolated function failed; see its stderr"

    return lambda main: undisturbed(lambda: attempt(main))
