"""python3 tasks.py WORK COUNT: small tasks on threads. Exits with 1 if a result is wrong."""

import asyncio
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from queue import Queue
from threading import Thread

THREADS = 4


def parse(number: int) -> int:
    return int(json.loads(f'{{"id": {number}}}')["id"])


def executor(count: int) -> int:
    """Submits a request to a pool and waits for its reply, over and over."""
    with ThreadPoolExecutor(1) as pool:
        return sum(pool.submit(parse, number).result() for number in range(count))


def to_thread(count: int) -> int:
    """Awaits a call on asyncio's pool, over and over."""

    async def total() -> int:
        return sum([await asyncio.to_thread(parse, number) for number in range(count)])

    return asyncio.run(total())


def pipeline(count: int) -> int:
    """Passes records through three stages, joined by bounded queues."""
    numbers: Queue[int] = Queue(8)
    parsed: Queue[int] = Queue(8)

    def produce() -> None:
        for number in range(count):
            numbers.put(number)

    def transform() -> None:
        for _ in range(count):
            parsed.put(parse(numbers.get()))

    for stage in (produce, transform):
        Thread(target=stage).start()
    return sum(parsed.get() for _ in range(count))


def files(count: int) -> int:
    """Threads look at a file, and pass the GIL at each call."""

    def share(first: int) -> int:
        return sum(number for number in range(first, count, THREADS) if os.stat(__file__).st_size)

    with ThreadPoolExecutor(THREADS) as pool:
        return sum(pool.map(share, range(THREADS)))


def compute(count: int) -> int:
    """Threads parse, and pass the GIL only when made to."""
    with ThreadPoolExecutor(THREADS) as pool:
        return sum(pool.map(lambda first: sum(map(parse, range(first, count, THREADS))), range(THREADS)))


if __name__ == "__main__":
    work = {work.__name__: work for work in (executor, to_thread, pipeline, files, compute)}[sys.argv[1]]
    total = int(sys.argv[2])
    sys.exit(0 if work(total) == total * (total - 1) // 2 else "wrong sum")
