//! What a cell does, in words.

use futexkit_workloads::{
    Access, Cell, Contention, Exchange, Primitive, Process, SLOW_READERS, Scene, Server,
    TASK_WORKERS, Tail, Tasks, Traffic, Workload, pool_permits,
};

use futexkit_cli_util::units::{count, time};

pub fn describe(cell: &Cell) -> String {
    let threads = count(cell.threads(), "thread") + if cell.one_cpu { " on one CPU" } else { "" };
    let work = describe_work(cell, &threads);
    match cell.process {
        Process::Same | Process::Own | Process::Sleepers { count: 0, .. } => work,
        Process::MainWorks { pinned: false } => work + ", one the main thread",
        Process::MainWorks { pinned: true } => work + ", one the main thread, pinned",
        Process::Sleepers { count, hash_slots } => {
            let hash = hash_slots.map_or(String::new(), |slots| format!(", {slots} hash slots"));
            format!("{work} beside {count} sleepers{hash}")
        }
    }
}

/// The name and the work of a cell of the scale suite, with N for its threads.
pub fn describe_series(cell: &Cell) -> String {
    let work = match cell.workload {
        Workload::Condvar(Exchange::Queue { .. }) => {
            "N/2 producers, N/2 consumers, with condvars".to_owned()
        }
        Workload::Family(Scene::Pool, _) => "N threads sharing N/4 permits, rounded up".to_owned(),
        Workload::Family(Scene::Barrier, _) => {
            "N threads at a barrier; an operation is a round".to_owned()
        }
        _ => describe_work(cell, "N threads"),
    };
    let stem = cell.name.trim_end_matches(|c: char| c.is_ascii_digit());
    format!("{stem}N: {work}")
}

fn describe_work(cell: &Cell, threads: &str) -> String {
    match cell.workload {
        Workload::Mutex(load) => contention(threads, load),
        Workload::RwLock(mix) => {
            format!(
                "{}% writes, {}",
                mix.write_percent,
                contention(threads, mix.load)
            )
        }
        Workload::ReadMostly(load) => match load.write_one_in {
            None => format!("{threads} reading, no writes"),
            Some(n) => format!("{threads} reading, one write in {n}"),
        },
        Workload::Server(server) => describe_server(server),
        Workload::Channel(load) => {
            describe_traffic(load) + if cell.one_cpu { ", on one CPU" } else { "" }
        }
        Workload::Async(tasks) => describe_tasks(tasks),
        Workload::Tail(primitive, tail) => describe_tail(primitive, tail),
        Workload::Family(scene, load) => describe_scene(scene, threads, load),
        Workload::Condvar(Exchange::PingPong { busy: 0 }) => format!("{threads} taking turns"),
        Workload::Condvar(Exchange::PingPong { busy }) => {
            format!(
                "{threads} taking turns beside {}",
                count(busy, "busy thread")
            )
        }
        Workload::Condvar(Exchange::Queue {
            producers,
            consumers,
            pause,
        }) => {
            let sides = format!(
                "{}, {}",
                count(producers, "producer"),
                count(consumers, "consumer")
            );
            if pause.is_zero() {
                sides
            } else {
                format!("{sides}, an item every {}", time(pause))
            }
        }
        Workload::Condvar(Exchange::Broadcast { waiters }) => {
            format!("{}, each round acknowledged", count(waiters, "waiter"))
        }
    }
}

fn contention(threads: &str, load: Contention) -> String {
    if (load.inside + load.outside).is_zero() {
        return format!("{threads} incrementing one counter");
    }
    let (inside, outside) = (time(load.inside), time(load.outside));
    format!("{threads}, {inside} inside the lock, {outside} outside")
}

fn describe_scene(scene: Scene, threads: &str, load: Contention) -> String {
    let mutex = |kind| format!("{kind}, {}", contention(threads, load));
    let (inside, outside, others) = (time(load.inside), time(load.outside), load.threads - 1);
    match scene {
        Scene::HandOff => format!("{threads} passing permits between two semaphores"),
        Scene::Pool => format!(
            "{threads} sharing {}",
            count(pool_permits(load.threads), "permit")
        ),
        Scene::Barrier => format!("{threads} meeting at a barrier"),
        Scene::Pi => mutex("priority inheritance"),
        Scene::Shared => mutex("robust and process-shared"),
        Scene::Reentrant => mutex("locked twice over"),
        Scene::Once => format!("{threads} calling a Once that has run"),
        Scene::Monitor => format!("{threads} at a queue, Monitor against mutex and condvars"),
        Scene::WakeAll => format!("one notify_all to {others} sleepers, until all have passed"),
        Scene::BusyOwner => contention(threads, load),
        Scene::Convoy => format!("{threads} holding one permit for {inside}"),
        Scene::Turns if load.threads == 2 => format!("{threads} taking turns"),
        Scene::Turns => format!(
            "2 threads taking turns beside {}",
            count(load.threads - 2, "idle waiter")
        ),
        Scene::TimeOut => format!("a wait of {inside} every {outside}, every CPU busy"),
        Scene::Paced => format!("a job every {outside} for {}", count(others, "worker")),
        Scene::Wake => "an empty futex wake".to_owned(),
        Scene::Writers => {
            let writers = count(load.threads - SLOW_READERS, "writer");
            format!("{writers} behind {SLOW_READERS} readers of {inside}")
        }
    }
}

fn describe_traffic(load: Traffic) -> String {
    let mut text = if load.replies {
        "request and reply".to_owned()
    } else {
        format!(
            "{}, {}",
            count(load.senders, "sender"),
            count(load.receivers, "receiver")
        )
    };
    text += &load
        .capacity
        .map_or(", unbounded".to_owned(), |n| format!(", capacity {n}"));
    if !load.pause.is_zero() {
        text += &format!(", an item every {}", time(load.pause));
    }
    if load.busy > 0 {
        text += &format!(", beside {}", count(load.busy, "busy thread"));
    }
    text
}

fn describe_tasks(tasks: Tasks) -> String {
    let work = match tasks {
        Tasks::Mutex { yields: false, .. } => "incrementing one counter".to_owned(),
        Tasks::Mutex { yields: true, .. } => "holding a mutex across a yield".to_owned(),
        Tasks::Semaphore { permits, .. } => {
            format!("holding one of {permits} permits across a yield")
        }
        Tasks::Channel(load) => describe_traffic(load),
    };
    format!(
        "{} on {TASK_WORKERS} workers, {work}",
        count(tasks.count(), "task")
    )
}

fn describe_server(server: Server) -> String {
    let clients = count(server.clients, "client") + if server.sockets { " over TCP" } else { "" };
    let workers = match (server.stages, count(server.workers, "worker")) {
        (1, workers) => workers,
        (stages, workers) => format!("{stages} stages of {workers}"),
    };
    let workers = workers
        + if server.channels {
            ", over channels"
        } else {
            ""
        };
    match server.load_percent {
        100 => format!("{clients}, {workers}, no pause between requests"),
        percent => format!("{clients}, {workers}, at {percent}% of std's capacity"),
    }
}

fn describe_tail(primitive: Primitive, tail: Tail) -> String {
    let role = |access| match (primitive, access) {
        (Primitive::Mutex, _) => "locker",
        (Primitive::Condvar, _) => "condvar waiter",
        (Primitive::Semaphore, _) => "semaphore user",
        (_, Access::Read) => "reader",
        (Primitive::Upgradable, Access::Write) => "upgrader",
        (_, Access::Write) => "writer",
    };
    let writer = role(Access::Write);
    match tail {
        Tail::Rare {
            rare,
            others,
            busy,
            nice,
        } => {
            let scene = format!("a rare {} beside {busy} busy {}s", role(rare), role(others));
            if nice == 0 {
                scene
            } else {
                format!("{scene} of nice +{nice}")
            }
        }
        Tail::NiceWaiter { .. } => format!("a {writer} beside one of nice 19, every CPU busy"),
        Tail::IdleWaiter { waiters, .. } => {
            format!("notify_all to {waiters} waiters and a SCHED_IDLE one, every CPU busy")
        }
        Tail::Backlog(writers) => format!("{writers} waiting {writer}s, until all are done"),
        Tail::BehindReaders(writers) => {
            format!("{writers} {writer}s behind {SLOW_READERS} slow readers")
        }
        Tail::Churn(0) => "a write in a new process".to_owned(),
        Tail::Churn(threads) => format!("a write after {threads} short reader threads"),
    }
}
