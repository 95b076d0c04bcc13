//! A small service with a hot lock, and on request a deadlock, for `futexkit profile` and `futexkit stuck`.
//!
//! ```sh
//! cargo run --release --features observe --example service [deadlock]
//! ```
//!
//! It prints its own profile and stops after a minute, or at a line of input or its end.

use std::collections::HashMap;
use std::process::ExitCode;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{env, io, process, thread};

use futexkit::{Barrier, Mutex, RwLock, Semaphore};

const WORKERS: u64 = 6;
const LIFETIME: Duration = Duration::from_secs(60);

struct Service {
    settings: RwLock<u64>,
    sessions: Vec<Mutex<u64>>,
    cache: Mutex<HashMap<u64, u64>>,
    connections: Semaphore,
    ledger: Mutex<u64>,
}

impl Service {
    fn handle(&self, request: u64) {
        let limit = *self.settings.read();
        *self.sessions[request as usize % self.sessions.len()].lock() += 1;
        // The mistake: the cache stays locked during the query.
        let mut cache = self.cache.lock();
        cache.insert(request % limit, self.query(request));
    }

    fn query(&self, request: u64) -> u64 {
        let _connection = self.connections.permit();
        thread::sleep(Duration::from_millis(1));
        request * 2
    }

    /// This and `audit` take two locks in opposite orders. `both` makes their bad luck certain.
    fn reload(&self, both: &Barrier) {
        let mut settings = self.settings.write();
        both.wait();
        *settings += *self.ledger.lock();
    }

    fn audit(&self, both: &Barrier) {
        let mut ledger = self.ledger.lock();
        both.wait();
        *ledger += *self.settings.read();
    }
}

fn start(name: &str, work: impl FnOnce() + Send + 'static) {
    let thread = thread::Builder::new().name(name.into()).spawn(work);
    thread.expect("cannot start a thread");
}

fn main() -> ExitCode {
    let arguments: Vec<_> = env::args_os().skip(1).collect();
    let deadlocks = arguments == ["deadlock"];
    if !deadlocks && !arguments.is_empty() {
        eprintln!("usage: service [deadlock]");
        return ExitCode::from(2);
    }
    let service = Arc::new(Service {
        settings: RwLock::new(1000),
        sessions: (0..64).map(Mutex::new).collect(),
        cache: Mutex::default(),
        connections: Semaphore::new(4),
        ledger: Mutex::new(0),
    });
    for worker in 0..WORKERS {
        let service = service.clone();
        start("worker", move || {
            for request in (worker..).step_by(WORKERS as usize) {
                service.handle(request);
                thread::sleep(Duration::from_micros(200));
            }
        });
    }
    if deadlocks {
        let first = (service, Arc::new(Barrier::new(2)));
        let second = first.clone();
        start("reload", move || first.0.reload(&first.1));
        start("audit", move || second.0.audit(&second.1));
    }
    let command = if deadlocks { "stuck" } else { "profile" };
    println!(
        "Try `futexkit {command} {}`. Enter stops me.",
        process::id()
    );

    let (stop, stopped) = mpsc::channel();
    start("input", move || {
        let _ = stop.send(io::stdin().read_line(&mut String::new()));
    });
    let _ = stopped.recv_timeout(LIFETIME);
    println!("{}", futexkit::observe::profile());
    ExitCode::SUCCESS
}
