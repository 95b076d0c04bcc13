"""The real programs and their work. Each command runs in a directory that `prepare` has filled."""

import getpass
import shutil
import socket
from dataclasses import dataclass
from pathlib import Path

from .harness import HERE, compile_program, run, write_lines


@dataclass(frozen=True)
class Case:
    program: str
    work: str
    command: str
    # Whether the README's short table has it. Chosen beforehand, not by the result.
    headline: bool = False
    # For a server: what is timed. It prints its 99th percentile, in milliseconds.
    load: str = ""


SYSBENCH = "sysbench --threads=8 --time=0"
DB_BENCH = "db_bench --db=db --seed=1"
WRITERS = f"{DB_BENCH} --benchmarks=fillrandom --threads=8 --num=30000"
OLTP = "sysbench --mysql-socket=mariadb.socket --mysql-db=test --table-size=50000 --time=0 --percentile=99"
MARIADB = "mariadbd --no-defaults --datadir=$PWD/data --socket=$PWD/mariadb.socket --skip-networking --user=$USER"

CASES = {
    "java-executor": Case("OpenJDK", "request and reply through an executor", "java Tasks executor 130000", True),
    "java-stream": Case("OpenJDK", "a parallel stream", "java Tasks stream 100000000", True),
    "python-executor": Case(
        "CPython", "request and reply through `ThreadPoolExecutor`", "python3 tasks.py executor 70000", True
    ),
    "python-pipeline": Case("CPython", "three stages joined by `queue.Queue`", "python3 tasks.py pipeline 130000"),
    "python-asyncio": Case("CPython", "awaited `asyncio.to_thread` calls", "python3 tasks.py to_thread 30000"),
    "python-files": Case("CPython", "4 threads call `os.stat`", "python3 tasks.py files 700000", True),
    "python-compute": Case("CPython", "4 threads parse JSON", "python3 tasks.py compute 900000"),
    "ruby-queue": Case("Ruby", "two stages joined by `SizedQueue`", "ruby queue.rb 250000", True),
    "node-stat": Case("node", "awaited `stat` calls", "node tasks.js stat 40000"),
    "node-read": Case("node", "awaited reads of a small file", "node tasks.js read 7000", True),
    "node-zlib": Case("node", "awaited gzip and gunzip of small buffers", "node tasks.js zlib 3000"),
    "rocksdb-write": Case("RocksDB", "8 writers", WRITERS, True),
    "rocksdb-blocking": Case(
        "RocksDB", "8 writers, its own yielding off", f"{WRITERS} --enable_write_thread_adaptive_yield=0"
    ),
    "rocksdb-read": Case(
        "RocksDB",
        "fill, then 8 readers",
        f"{DB_BENCH} --benchmarks=fillseq,readrandom --threads=8 --num=1000 --reads=320000",
    ),
    "sysbench-mutex": Case("sysbench", "`mutex`, 4,096 mutexes", f"{SYSBENCH} mutex --mutex-locks=140000 run", True),
    "sysbench-one": Case("sysbench", "`mutex`, one mutex", f"{SYSBENCH} mutex --mutex-num=1 --mutex-locks=140000 run"),
    "sysbench-hot": Case(
        "sysbench",
        "`mutex`, one mutex and no other work",
        f"{SYSBENCH} mutex --mutex-num=1 --mutex-loops=0 --mutex-locks=9000000 run",
        True,
    ),
    "sysbench-threads": Case("sysbench", "`threads`", f"{SYSBENCH} threads --events=1600 run"),
    "mariadb": Case(
        "MariaDB",
        "64 connections read and write",
        f"{MARIADB} --skip-grant-tables --innodb-flush-log-at-trx-commit=0",
        True,
        f"{OLTP} --threads=64 --events=2500 oltp_read_write run",
    ),
    "memcached": Case(
        "memcached",
        "4 threads, 128 connections",
        "memcached -l 127.0.0.1 -p $PORT -U 0 -t 4 -m 64 -u $USER",
        True,
        "./memcached_client $PORT 650 128",
    ),
    "pigz": Case("pigz", "compress 90 MB on 8 threads", "pigz -p8 -c text", True),
    "zstd": Case("zstd", "compress 90 MB on 8 threads", "zstd -T8 -9 -B1M -c text"),
    "openmp": Case("OpenMP", "a heat stencil in C", "./heat 90000", True),
    "one-thread": Case("C", "500 million locks and unlocks, one thread", "./lock_loop"),
}


def expand(text: str, work: Path, port: int) -> str:
    return text.replace("$PWD", str(work)).replace("$USER", getpass.getuser()).replace("$PORT", str(port))


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def fill_database(case: Case, work: Path) -> None:
    server = expand(case.command, work, 0)
    run(["mariadb-install-db", "--no-defaults", f"--datadir={work}/data", f"--user={getpass.getuser()}"], {})
    fill = f"{OLTP} oltp_read_write prepare"
    wait = "until [ -S mariadb.socket ]; do kill -0 $! || exit; sleep 0.1; done"
    run(["sh", "-c", f"setpriv --pdeathsig KILL {server} & {wait}; {fill} && kill $! && wait $!"], {}, work)


def prepare(case: Case, work: Path) -> None:
    """Makes the files that the commands name."""
    for word in f"{case.command} {case.load}".split():
        if word == "Tasks" and not (work / "Tasks.class").exists():
            run(["javac", "-d", work, HERE / "Tasks.java"], {})
        elif word == "text" and not (work / word).exists():
            write_lines(work / word, 4_500_000)
        elif word == "mariadbd":
            fill_database(case, work)
        elif word.startswith("./"):
            compile_program(f"{word[2:]}.c", work)
        elif (HERE / word).is_file():
            shutil.copy(HERE / word, work)
