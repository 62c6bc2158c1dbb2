"""Install Ryu 4.34 into the running virtual environment, mended for today's Python.

Ryu's last release builds only with an old setuptools, and uses names that Python and eventlet
have since dropped. Like a distribution, we check the release's hash, build it apart and patch it.
"""

import py_compile
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

RELEASE = "ryu==4.34 --hash=sha256:a31041eb53aee0c36ca428645ad2607163ca5e1390f5a3d6ef2025b7829ce93e"
BUILD_TOOLS = ["setuptools==67.6.1", "wheel<0.46", "pbr<7"]
REQUIREMENTS = [
    "msgpack",
    "netaddr",
    "oslo.config",
    "packaging",
    "routes",
    "six",
    "tinyrpc",
    "webob",
]

_NO_DISTUTILS = (
    "from distutils.version import LooseVersion",
    "from packaging.version import Version as LooseVersion",
)

# (file, text as released, mended text)
PATCHES = [
    ("app/wsgi.py", "from eventlet.wsgi import ALREADY_HANDLED", "ALREADY_HANDLED = []"),
    ("flags.py", *_NO_DISTUTILS),
    ("lib/packet/zebra.py", *_NO_DISTUTILS),
    # The first TLS client used up the server's arguments, so no second one could connect.
    (
        "lib/hub.py",
        "def wrap_and_handle(sock, addr):\n",
        "def wrap_and_handle(sock, addr, given=ssl_args):\n"
        "                    ssl_args = dict(given)\n",
    ),
    # eventlet and its resolver warn of their own age, which no operator can mend.
    (
        "lib/hub.py",
        "    import eventlet\n",
        "    import warnings\n"
        "    with warnings.catch_warnings(record=True):\n"
        "        import eventlet\n",
    ),
    # Locks that libraries make before threads are patched cannot all be made cooperative later.
    (
        "cmd/manager.py",
        "hub.patch(thread=False)",
        "hub.patch(all=True, thread='--enable-debugger' not in sys.argv)",
    ),
    ("lib/packet/cfm.py", "interval is not 0", "interval != 0"),
    # These stay for --verbose.
    ("base/app_manager.py", "LOG.info('loading app", "LOG.debug('loading app"),
    ("base/app_manager.py", "LOG.info('creating context", "LOG.debug('creating context"),
    ("base/app_manager.py", "LOG.info('instantiating app", "LOG.debug('instantiating app"),
]


def pip(python: Path | str, *arguments: Path | str) -> None:
    subprocess.run([python, "-m", "pip", "--quiet", *arguments], check=True)


def build_wheel(folder: Path) -> Path:
    venv.create(folder / "builder", with_pip=True, symlinks=True)
    builder = folder / "builder/bin/python"
    pip(builder, "install", *BUILD_TOOLS)
    release = folder / "release.txt"
    release.write_text(RELEASE)
    pip(builder, "wheel", "--no-deps", "--no-build-isolation", "-r", release, "-w", folder)
    return next(folder.glob("ryu-*.whl"))


def mend(package: Path) -> None:
    for name, released, mended in PATCHES:
        source = (package / name).read_text()
        if source.count(released) != 1:
            sys.exit(f"{package / name} is not as released: expected {released!r} once")
        (package / name).write_text(source.replace(released, mended))
    for name in {name for name, _, _ in PATCHES}:
        py_compile.compile(str(package / name))  # as pip had, before they changed


def main() -> None:
    if sys.prefix == sys.base_prefix:
        sys.exit("Run this with a virtual environment's Python: it replaces any Ryu that it finds.")
    with tempfile.TemporaryDirectory() as folder:
        pip(sys.executable, "install", "--force-reinstall", "--no-deps", build_wheel(Path(folder)))
    pip(sys.executable, "install", *REQUIREMENTS)
    mend(Path(sysconfig.get_path("purelib")) / "ryu")


if __name__ == "__main__":
    main()
