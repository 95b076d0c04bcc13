//! The cells that are measured, grouped in suites.
//!
//! `futexkit bench --suite NAME --list` describes each cell. The rest is here.
//!
//! # `textbook`
//!
//! The first thread holds the lock until all have asked for it, so that none gets a head start. That
//! is inside the timed window and costs a spin lock a round of time slices, so figures to keep need
//! runs of 500 ms or more.
//!
//! # `rwlock` and `read-mostly`
//!
//! In `rwlock` each operation is a read or a write, drawn at random. A write raises one counter before
//! its work and another after it, and every read checks that the two agree. glibc's default rwlock
//! prefers readers, and can starve writers.
//!
//! # `family`
//!
//! `std` joins the barrier and once cells.
//!
//! | Cells | Threads | futexkit | `pthread` | One operation |
//! |---|---|---|---|---|
//! | `semaphore-hand-off` | 2, 16 | `Semaphore` | `sem_t` | Take a permit from one semaphore and give it to the other. Half the threads go each way; there is one permit a pair |
//! | `semaphore-pool` | 2, 16 | `Semaphore` | `sem_t` | Borrow one of 1 or 4 permits |
//! | `barrier` | 2, 16 | `Barrier` | `pthread_barrier_t` | A round |
//! | `pi` | 1, 2, 8 | `PiMutex` | A `PTHREAD_PRIO_INHERIT` mutex | As in a mutex cell, at ordinary priority |
//! | `shared` | 1, 2, 8 | `shared::Mutex` | A robust process-shared mutex | The same, by threads of one process, in a shared mapping |
//! | `reentrant` | 1, 2, 8 | `ReentrantMutex` | A recursive mutex | The same, locked twice over |
//! | `once` | 1 | `Once` | `pthread_once` | A call after the first |
//! | `monitor` | 2, 8 | `Monitor` | A mutex and two condvars | An item through the queue of 16 slots |
//!
//! # `server`, `tail` and `scale`
//!
//! `docs/bench.md` lists their cells.
//!
//! # `channel` and `async`
//!
//! An item is eight bytes, and a count and a checksum show that each arrived once. std's channel has
//! one receiver, so it sits out the streams with more, and in the pools its receivers are under a
//! mutex. Senders to an unbounded channel pause while eight million items are unread.
//!
//! In `async`, fairness is among tasks, and CPU time is that of the whole process. A task that does
//! not yield under the mutex yields after every 100 operations, so that all tasks get to run.
//!
//! # `service`
//!
//! A cell that the machine cannot stage is left
//! out: `busy-owner` needs x86-64 and seccomp, `turns-pinned` two CPUs and `wake-sized` Linux 6.17.
//!
//! | Cells | Work | Ranked by |
//! |---|---|---|
//! | `notify-all-60`, `-700` | One `notify_all`, once `/proc` shows every waiter asleep. The wait ends when the last has passed. The time an operation includes the check; the CPU time does not | Median wait |
//! | `busy-owner` | Four threads increment one counter | Failed waits a sleep |
//! | `one-permit` | 256 threads each hold a semaphore's only permit for 1 us | Time |
//! | `monitor-turns`, `monitor-idle-waiter` | Two threads take turns, alone or beside one that waits for the end | Time |
//! | `timed-wait` | A condvar wait of 100 us that times out, every 150 ms, beside a busy thread for each CPU | Median wait |
//! | `pool-30us-1` to `pool-400us-6` | A spinning thread gives 1 or 6 workers an empty job every 30, 70, 150 or 400 us. The waits are the jobs' latency | The workers' CPU time |
//! | `turns-unpinned`, `turns-pinned` | `ping-pong` between the main thread and another, free or each pinned to a CPU | Time |
//! | `wake-alone`, `wake-crowded`, `wake-sized` | A bare futex wake that finds nobody: alone, beside 5,000 sleepers, and the same with 8,192 hash slots | Time |
//! | `writer-crowd` | 100 writers write once, behind four readers that take 10 ms a read. The readers give up when the run ends | Longest wait |
//!
//! Runs of `notify-all-700` last twice `--duration`, of the pools and `writer-crowd` 5 times, and of
//! `timed-wait` 10 times. A short run of a pool would mostly show new threads learning not to spin.
//! Each run of `turns` and `wake` has a forked process of its own.

use std::time::Duration;

use crate::{Access, PRELOAD, Primitive, SPIN_OFF, Server, Tail, Tasks, Traffic};
use crate::{BASELINE, Cell, Contention, Exchange, Headline, MAX_THREADS, Mix, Process, Reads};
use crate::{SLOW_READERS, Scene, Workload, calls, service};

/// A named list of cells.
#[derive(Debug)]
pub struct Suite {
    /// Its name on the command line.
    pub name: &'static str,
    /// Makes its cells for a process that may use this many CPUs.
    pub cells: fn(cpus: usize) -> Vec<Cell>,
    /// The locks that it races unless told otherwise, as `--locks` names them.
    pub locks: &'static [&'static str],
    /// Whether it is a first look: few columns, no summary.
    pub introductory: bool,
}

/// The usual field: every lock but the spin locks.
pub const SLEEPING_LOCKS: &[&str] = &["ours", "peers"];

/// The suite that sweeps cells over numbers of threads. Each is named `SERIES-THREADS`.
pub const SCALE: &str = "scale";

/// Every suite; the first is the default.
pub const SUITES: &[Suite] = &[
    Suite {
        name: "quick",
        cells: quick,
        locks: &["ours", BASELINE, "std"],
        introductory: true,
    },
    Suite {
        name: "mutex",
        cells: mutex,
        locks: SLEEPING_LOCKS,
        introductory: false,
    },
    Suite {
        name: "off-grid",
        cells: off_grid,
        locks: SLEEPING_LOCKS,
        introductory: false,
    },
    Suite {
        name: "condvar",
        cells: condvar,
        locks: SLEEPING_LOCKS,
        introductory: false,
    },
    Suite {
        name: "rwlock",
        cells: rwlock,
        locks: SLEEPING_LOCKS,
        introductory: false,
    },
    Suite {
        name: "family",
        cells: family,
        locks: SLEEPING_LOCKS,
        introductory: false,
    },
    Suite {
        name: "service",
        cells: service,
        locks: &["Mutex", "NoSpinMutex", "RwLock", "futexkit", "peers"],
        introductory: false,
    },
    Suite {
        name: "server",
        cells: server,
        locks: &["Mutex", SPIN_OFF, PRELOAD, BASELINE, "std"],
        introductory: false,
    },
    Suite {
        name: "tail",
        cells: tail,
        locks: &[
            "Mutex",
            "RwLock",
            "ReadMostlyLock",
            "futexkit",
            SPIN_OFF,
            PRELOAD,
            BASELINE,
            "std",
        ],
        introductory: false,
    },
    Suite {
        name: "read-mostly",
        cells: read_mostly,
        locks: SLEEPING_LOCKS,
        introductory: false,
    },
    Suite {
        name: "channel",
        cells: channel,
        locks: SLEEPING_LOCKS,
        introductory: false,
    },
    Suite {
        name: "async",
        cells: tasks,
        locks: SLEEPING_LOCKS,
        introductory: false,
    },
    Suite {
        name: "textbook",
        cells: textbook,
        locks: &["spin", "Bit31Mutex", "Mutex", "QueueMutex", BASELINE],
        introductory: true,
    },
    Suite {
        name: SCALE,
        cells: scale,
        locks: &["Mutex", "RwLock", "ReadMostlyLock", "futexkit", "peers"],
        introductory: false,
    },
];

/// Nanoseconds of work inside and outside the lock.
type Lengths = (u64, u64);

const TINY: Lengths = (0, 0);
const SHORT: Lengths = (55, 135);
const MID: Lengths = (1_000, 2_000);
const LONG: Lengths = (36_000, 36_000);

fn contention(threads: usize, (inside, outside): Lengths) -> Contention {
    Contention {
        threads,
        inside: Duration::from_nanos(inside),
        outside: Duration::from_nanos(outside),
    }
}

fn named(name: &str, threads: usize, lengths: Lengths) -> Cell {
    Cell::mutex(name, contention(threads, lengths))
}

fn series(name: &str, threads: &[usize], lengths: Lengths) -> Vec<Cell> {
    threads
        .iter()
        .map(|&n| named(&format!("{name}-{n}"), n, lengths))
        .collect()
}

fn quick(cpus: usize) -> Vec<Cell> {
    [
        vec![named("alone", 1, TINY)],
        series("tiny", &[2, 8], TINY),
        series("long", &[2], LONG),
        vec![named("oversubscribed", (8 * cpus).min(MAX_THREADS), SHORT)],
        vec![
            Cell::new(
                "hand-off",
                Workload::Condvar(Exchange::PingPong { busy: 0 }),
            ),
            Cell {
                headline: Headline::MedianWait,
                ..server_cell("server".into(), pool(128), 50)
            },
        ],
    ]
    .concat()
}

fn mutex(_: usize) -> Vec<Cell> {
    [
        vec![named("alone", 1, TINY)],
        series("tiny", &[2, 8, 64], TINY),
        series("short", &[2, 8, 64], SHORT),
        series("mid", &[2, 8], MID),
        series("long", &[2, 8], LONG),
        vec![
            Cell {
                one_cpu: true,
                ..named("one-cpu", 8, SHORT)
            },
            Cell {
                headline: Headline::LongestWait,
                ..named("hog", 4, (18_000, 0))
            },
        ],
    ]
    .concat()
}

fn off_grid(_: usize) -> Vec<Cell> {
    [
        series("tiny", &[3, 256], TINY),
        series("short", &[16], SHORT),
        series("mid", &[128], MID),
        series("light", &[4], (20, 600)),
        series("brief", &[2, 8], (200, 200)),
        series("even", &[3], (300, 300)),
        series("heavy", &[4, 32], (500, 100)),
        series("slow", &[6], (8_000, 3_000)),
        series("huge", &[4], (150_000, 300_000)),
    ]
    .concat()
}

fn textbook(cpus: usize) -> Vec<Cell> {
    let crowd = |name, threads: usize| Cell {
        queued_start: true,
        ..named(name, threads.clamp(2, MAX_THREADS), SHORT)
    };
    vec![
        named("alone", 1, TINY),
        Cell {
            one_cpu: true,
            ..crowd("one-cpu", 8)
        },
        crowd("all-cpus", cpus),
        crowd("oversubscribed", 4 * cpus),
    ]
}

fn condvar(cpus: usize) -> Vec<Cell> {
    let cell = |name, load| Cell::new(name, Workload::Condvar(load));
    let queue = |each, micros| Exchange::Queue {
        producers: each,
        consumers: each,
        pause: Duration::from_micros(micros),
    };
    vec![
        cell("ping-pong", Exchange::PingPong { busy: 0 }),
        cell("queue-1x1", queue(1, 0)),
        cell("queue-4x4", queue(4, 0)),
        cell("broadcast", Exchange::Broadcast { waiters: 16 }),
        cell("crowded", Exchange::PingPong { busy: cpus }),
        Cell {
            headline: Headline::Cpu,
            ..cell("sparse", queue(1, 500))
        },
    ]
}

fn rwlock(_: usize) -> Vec<Cell> {
    let row = |(prefix, lengths), write_percent| {
        [1, 2, 8, 64].map(|threads| {
            let load = contention(threads, lengths);
            let name = format!("{prefix}w{write_percent}-{threads}");
            Cell::new(
                name,
                Workload::RwLock(Mix {
                    load,
                    write_percent,
                }),
            )
        })
    };
    let grid = |work| {
        [0, 1, 10, 50]
            .into_iter()
            .flat_map(move |percent| row(work, percent))
    };
    grid(("", SHORT)).chain(grid(("tiny-", TINY))).collect()
}

fn family(_: usize) -> Vec<Cell> {
    let row = |name, scene, threads: &[usize], lengths| {
        let cell = |&threads: &usize| {
            // Work would only hide what the lock costs a thread that is alone.
            let load = contention(threads, if threads == 1 { TINY } else { lengths });
            Cell::new(format!("{name}-{threads}"), Workload::Family(scene, load))
        };
        threads.iter().map(cell).collect::<Vec<_>>()
    };
    [
        row("semaphore-hand-off", Scene::HandOff, &[2, 16], TINY),
        row("semaphore-pool", Scene::Pool, &[2, 16], SHORT),
        row("barrier", Scene::Barrier, &[2, 16], TINY),
        row("pi", Scene::Pi, &[1, 2, 8], SHORT),
        row("shared", Scene::Shared, &[1, 2, 8], SHORT),
        row("reentrant", Scene::Reentrant, &[1, 2, 8], SHORT),
        row("once", Scene::Once, &[1], TINY),
        row("monitor", Scene::Monitor, &[2, 8], TINY),
    ]
    .concat()
}

/// Cells that the machine cannot stage are left out.
fn service(cpus: usize) -> Vec<Cell> {
    let cell = |name: &str, scene, threads, lengths| {
        Cell::new(name, Workload::Family(scene, contention(threads, lengths)))
    };
    let sparse = |headline, stretch, cell| Cell {
        headline,
        stretch,
        sparse: true,
        ..cell
    };
    let turns = |name, pinned| Cell {
        process: Process::MainWorks { pinned },
        ..Cell::new(name, Workload::Condvar(Exchange::PingPong { busy: 0 }))
    };
    let wake = |name, count, hash_slots| Cell {
        process: Process::Sleepers { count, hash_slots },
        ..cell(name, Scene::Wake, 1, TINY)
    };

    let mut cells = Vec::new();
    for (waiters, stretch) in [(60, 1), (700, 2)] {
        let all = cell(
            &format!("notify-all-{waiters}"),
            Scene::WakeAll,
            waiters + 1,
            TINY,
        );
        cells.push(sparse(Headline::MedianWait, stretch, all));
    }
    cells.extend(calls::can_count().then(|| Cell {
        headline: Headline::FailedWaits,
        ..cell("busy-owner", Scene::BusyOwner, 4, TINY)
    }));
    cells.extend([
        cell("one-permit", Scene::Convoy, 256, (1_000, 0)),
        cell("monitor-turns", Scene::Turns, 2, TINY),
        cell("monitor-idle-waiter", Scene::Turns, 3, TINY),
        sparse(
            Headline::MedianWait,
            10,
            cell("timed-wait", Scene::TimeOut, 1, (100_000, 150_000_000)),
        ),
    ]);
    for micros in [30, 70, 150, 400] {
        for workers in [1, 6] {
            let name = format!("pool-{micros}us-{workers}");
            let pool = cell(&name, Scene::Paced, workers + 1, (0, micros * 1_000));
            cells.push(sparse(Headline::Cpu, 5, pool));
        }
    }
    cells.push(turns("turns-unpinned", false));
    cells.extend((cpus > 1).then(|| turns("turns-pinned", true)));
    cells.extend([
        wake("wake-alone", 0, None),
        wake("wake-crowded", 5_000, None),
    ]);
    cells.extend(service::has_own_hash().then(|| wake("wake-sized", 5_000, Some(8_192))));
    let writers = cell(
        "writer-crowd",
        Scene::Writers,
        SLOW_READERS + 100,
        (10_000_000, 0),
    );
    cells.push(sparse(Headline::LongestWait, 5, writers));
    cells
}

fn read_mostly(_: usize) -> Vec<Cell> {
    let row = |write_one_in: Option<u32>| {
        let share = write_one_in.map_or("reads".to_owned(), |n| format!("1in{n}"));
        [1, 2, 8].map(|threads| {
            let load = Reads {
                threads,
                write_one_in,
            };
            Cell::new(format!("{share}-{threads}"), Workload::ReadMostly(load))
        })
    };
    let shares = [300_000, 30_000, 3_000, 300, 30, 7, 2].map(Some);
    [None].into_iter().chain(shares).flat_map(row).collect()
}

fn stream(senders: usize, receivers: usize, capacity: Option<usize>) -> Traffic {
    Traffic {
        senders,
        receivers,
        capacity,
        replies: false,
        pause: Duration::ZERO,
        busy: 0,
    }
}

fn round_trips() -> Traffic {
    Traffic {
        replies: true,
        ..stream(1, 1, Some(1))
    }
}

fn channel(_: usize) -> Vec<Cell> {
    let cell = |name: &str, load| Cell::new(name, Workload::Channel(load));
    let also_short_of_cpus = |name: &str, load| {
        vec![
            cell(name, load),
            cell(&format!("{name}-busy"), Traffic { busy: 2, ..load }),
            Cell {
                one_cpu: true,
                ..cell(&format!("{name}-one-cpu"), load)
            },
        ]
    };
    let paced = Traffic {
        pause: Duration::from_micros(200),
        ..stream(1, 1, Some(1_024))
    };
    let pool = |clients| Server {
        channels: true,
        ..pool(clients)
    };
    [
        vec![
            cell("stream-1x1", stream(1, 1, Some(1_024))),
            cell("unbounded-4x1", stream(4, 1, None)),
            cell("rendezvous", stream(1, 1, Some(0))),
            cell("stream-32x32", stream(32, 32, Some(16))),
        ],
        also_short_of_cpus("stream-4x4", stream(4, 4, Some(16))),
        also_short_of_cpus("reply", round_trips()),
        vec![
            Cell {
                headline: Headline::Cpu,
                sparse: true,
                ..cell("paced", paced)
            },
            server_cell("pool-16-half".into(), pool(16), 50),
            server_cell("pool-128-full".into(), pool(128), 100),
        ],
    ]
    .concat()
}

fn tasks(_: usize) -> Vec<Cell> {
    let mutex = |tasks, yields| Tasks::Mutex { tasks, yields };
    let (tasks, permits) = (1_000, 8);
    [
        ("mutex-alone", mutex(1, false)),
        ("mutex-8", mutex(8, false)),
        ("mutex-yield-8", mutex(8, true)),
        ("mutex-yield-1000", mutex(tasks, true)),
        ("semaphore-1000", Tasks::Semaphore { tasks, permits }),
        ("stream-1x1", Tasks::Channel(stream(1, 1, Some(1_024)))),
        ("stream-4x1", Tasks::Channel(stream(4, 1, Some(16)))),
        ("reply", Tasks::Channel(round_trips())),
    ]
    .map(|(name, load)| Cell::new(name, Workload::Async(load)))
    .into()
}

/// Powers of two well short of the CPUs, then the CPUs, then twice as many.
fn thread_counts(cpus: usize) -> Vec<usize> {
    let cpus = cpus.min(MAX_THREADS / 2);
    let powers = (0..).map(|power| 1 << power);
    (powers.take_while(|threads| 4 * threads <= 3 * cpus))
        .chain([cpus, 2 * cpus])
        .collect()
}

fn scale(cpus: usize) -> Vec<Cell> {
    let counts = thread_counts(cpus);
    let several: Vec<_> = counts.iter().copied().filter(|&n| n > 1).collect();
    // A queue has as many producers as consumers.
    let mut even: Vec<_> = several.iter().map(|n| n - n % 2).collect();
    even.dedup();

    let sweep = |name, counts: &[usize], workload: &dyn Fn(usize) -> Workload| {
        let cell = |&threads| Cell::new(format!("{name}-{threads}"), workload(threads));
        counts.iter().map(cell).collect::<Vec<_>>()
    };
    let mix = |write_percent| {
        move |threads| {
            Workload::RwLock(Mix {
                load: contention(threads, SHORT),
                write_percent,
            })
        }
    };
    let reads = |threads| {
        Workload::ReadMostly(Reads {
            threads,
            write_one_in: Some(3_000),
        })
    };
    let queue = |threads| {
        Workload::Condvar(Exchange::Queue {
            producers: threads / 2,
            consumers: threads / 2,
            pause: Duration::ZERO,
        })
    };
    let family = |scene, lengths| move |n| Workload::Family(scene, contention(n, lengths));
    [
        series("tiny", &counts, TINY),
        series("short", &counts, SHORT),
        series("mid", &counts, MID),
        sweep("w0", &counts, &mix(0)),
        sweep("w10", &counts, &mix(10)),
        sweep("1in3000", &counts, &reads),
        sweep("queue", &even, &queue),
        sweep("monitor", &even, &family(Scene::Monitor, TINY)),
        sweep("semaphore-pool", &counts, &family(Scene::Pool, SHORT)),
        sweep("barrier", &several, &family(Scene::Barrier, TINY)),
    ]
    .concat()
}

/// A cell that times its waits in every run, in a new process each time.
fn latency_cell(name: String, workload: Workload, headline: Headline) -> Cell {
    Cell {
        process: Process::Own,
        sparse: true,
        headline,
        ..Cell::new(name, workload)
    }
}

fn pool(clients: usize) -> Server {
    Server {
        clients,
        stages: 1,
        workers: (clients / 4).clamp(1, 32),
        sockets: false,
        channels: false,
        load_percent: 100,
        rate: None,
    }
}

fn server_cell(name: String, shape: Server, load_percent: u32) -> Cell {
    let headline = if load_percent < 100 {
        Headline::P99Wait
    } else {
        Headline::Time
    };
    latency_cell(
        name,
        Workload::Server(Server {
            load_percent,
            ..shape
        }),
        headline,
    )
}

fn server(_: usize) -> Vec<Cell> {
    let tcp = |clients| Server {
        sockets: true,
        ..pool(clients)
    };
    let pipeline = Server {
        stages: 4,
        workers: 1,
        ..pool(16)
    };
    let shapes = ([2, 16, 128, 500].map(|n| ("pool", pool(n))).into_iter()).chain([
        ("tcp", tcp(16)),
        ("tcp", tcp(128)),
        ("pipeline", pipeline),
    ]);
    let loads = |(kind, shape): (&str, Server)| {
        [("quarter", 25), ("half", 50), ("full", 100)].map(|(load, percent)| {
            server_cell(format!("{kind}-{}-{load}", shape.clients), shape, percent)
        })
    };
    shapes.flat_map(loads).collect()
}

fn tail(cpus: usize) -> Vec<Cell> {
    use Access::{Read, Write};
    use Headline::{LongestWait, MedianWait, P99Wait, Time};
    use Primitive::{Condvar, Mutex, ReadMostly, RwLock, Semaphore, Upgradable};
    let cell = |(name, primitive, tail, headline, stretch): (&str, _, _, _, _)| Cell {
        stretch,
        ..latency_cell(name.into(), Workload::Tail(primitive, tail), headline)
    };
    let mut cells = Vec::new();
    for (kind, primitive, rare, others) in [
        ("mutex", Mutex, Write, Write),
        ("writer", RwLock, Write, Read),
        ("reader", RwLock, Read, Write),
        ("semaphore", Semaphore, Write, Write),
        ("condvar", Condvar, Write, Write),
    ] {
        for busy in [16, 64] {
            for (priority, nice) in [("equal", 0), ("niced", 10)] {
                let name = format!("rare-{kind}-{busy}-{priority}");
                let tail = Tail::Rare {
                    rare,
                    others,
                    busy,
                    nice,
                };
                cells.push(cell((&name, primitive, tail, P99Wait, 1)));
            }
        }
    }
    let hogs = cpus.min(MAX_THREADS);
    let (nice, idle) = (
        Tail::NiceWaiter { hogs },
        Tail::IdleWaiter { waiters: 16, hogs },
    );
    let (backlog, behind) = (Tail::Backlog(10_000), Tail::BehindReaders(150));
    let (fresh, churned) = (Tail::Churn(0), Tail::Churn(20_000));
    let rest = [
        ("slow-mutex", Mutex, nice, P99Wait, 2),
        ("slow-rwlock", RwLock, nice, P99Wait, 2),
        ("slow-semaphore", Semaphore, nice, P99Wait, 2),
        ("slow-notify-all", Condvar, idle, P99Wait, 2),
        ("crowd-writers-150", RwLock, behind, LongestWait, 2),
        ("crowd-upgraders-150", Upgradable, behind, LongestWait, 2),
        ("backlog-10000", RwLock, backlog, Time, 5),
        ("churn-before", ReadMostly, fresh, MedianWait, 1),
        ("churn-after", ReadMostly, churned, MedianWait, 1),
    ];
    cells.extend(rest.map(cell));
    cells
}
