"""Builds the preload and runs real programs with it, for the checks and for the figures."""

import json
import os
import re
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

HERE = Path(__file__).resolve().parent
LOCKS = ["two-phase", "bit31", "queue"]
WATCHDOG_SECONDS = 60

Settings = dict[str, str]
Command = Sequence[str | Path]


class Failure(Exception):
    """A program did not do what it should."""


def build_preload() -> str:
    return build("futexkit-preload", "libfutexkit_preload.so")


def build(package: str, artifact: str) -> str:
    command = f"cargo build --release --package {package} --message-format json-render-diagnostics"
    lines = subprocess.run(command.split(), cwd=HERE, check=True, stdout=subprocess.PIPE).stdout
    files: list[str] = [name for line in lines.splitlines() for name in json.loads(line).get("filenames", [])]
    return next(name for name in files if Path(name).name == artifact)


def compile_program(source: str, work: Path) -> Path:
    program = work / Path(source).stem
    if not program.exists():
        compiler = "c++" if source.endswith(".cpp") else "cc"
        run([compiler, "-O2", "-Wall", "-Wextra", "-Werror", "-pthread", HERE / source, "-o", program], {})
    return program


def environment(settings: Settings) -> Settings:
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("FUTEXKIT_", "LD_PRELOAD"))}
    return inherited | {"LC_ALL": "C"} | settings


def run(command: Command, settings: Settings) -> bytes:
    done = subprocess.run(command, env=environment(settings), capture_output=True, timeout=WATCHDOG_SECONDS)
    if done.returncode:
        raise Failure(f"{command[0]} gave status {done.returncode}: {done.stderr.decode(errors='replace')}")
    return done.stdout


def require_calls(settings: Settings) -> str:
    """Consumes the report of one process, which must have locked mutexes with the chosen lock."""
    path = Path(settings["FUTEXKIT_REPORT"])
    report = path.read_text() if path.exists() else ""
    path.unlink(missing_ok=True)
    found = re.search(rf" lock={settings['FUTEXKIT_LOCK']} (mutex_locks=[1-9]\d* cond_waits=\d+)", report)
    if not found:
        raise Failure(f"no call reached the preload; its report is {report!r}")
    return found[1]


def load_memcached(settings: Settings, work: Path, batches: int) -> float:
    """Starts a server on a loopback port of the kernel's choice; returns the client's seconds."""
    client, port_file = compile_program("memcached_client.c", work), work / "port"
    port_file.unlink(missing_ok=True)
    command = "memcached -l 127.0.0.1 -p -1 -U 0 -t 4 -m 64".split()
    if os.geteuid() == 0:
        command += ["-u", "root"]
    server = subprocess.Popen(command, env=environment(settings | {"MEMCACHED_PORT_FILENAME": str(port_file)}))
    try:
        deadline = time.monotonic() + WATCHDOG_SECONDS
        while not port_file.exists():
            if server.poll() is not None or time.monotonic() > deadline:
                raise Failure("memcached did not start listening")
            time.sleep(0.01)
        port = port_file.read_text().split()[-1]
        seconds = float(run([client, port, str(batches)], {}))
        server.terminate()
        if server.wait(WATCHDOG_SECONDS):
            raise Failure(f"memcached gave status {server.returncode}")
        return seconds
    finally:
        server.kill()
        server.wait()


def write_lines(path: Path, count: int) -> bytes:
    """Writes unsorted, compressible text."""
    data = b"".join(b"%d line %d\n" % (n * 2654435761 % 2**32, n % 977) for n in range(count))
    path.write_bytes(data)
    return data
