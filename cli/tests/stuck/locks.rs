//! A program that hangs on futexkit's locks, on the heap. The argument chooses how, and a comment
//! names a line for the tests.

use std::ffi::c_ulong;
use std::sync::Barrier;
use std::time::Duration;
use std::{env, io, thread};

use futexkit::lock_api::RwLockUpgradableReadGuard as Upgradable;
use futexkit::{Mutex, RwLock, Semaphore};

unsafe extern "C" {
    fn prctl(option: i32, ...) -> i32;
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> thread::JoinHandle<()> {
    let builder = thread::Builder::new().name(name.into());
    builder.spawn(body).unwrap()
}

fn main() {
    const PR_SET_PTRACER: i32 = 0x5961_6d61;
    // SAFETY: it takes one number. It lets futexkit, which is no ancestor, past Yama.
    unsafe { prctl(PR_SET_PTRACER, c_ulong::MAX) };
    println!();
    let (mutex, other) = (leak(Mutex::new(())), leak(Mutex::new(())));
    let (table, permits) = (leak(RwLock::new(())), leak(Semaphore::new(2)));
    let both = leak(Barrier::new(2));
    let wants_the_mutex = || {
        both.wait();
        let _guard = mutex.lock(); // wants
    };
    let scene = env::args().nth(1).unwrap();
    let _guard = (scene != "exited").then(|| mutex.lock()); // holds
    match scene.as_str() {
        "mutexes" | "timed" => {
            spawn("audit", move || {
                let _guard = other.lock(); // other
                wants_the_mutex();
            });
            both.wait();
            match scene.as_str() {
                "timed" => drop(other.try_lock_for(Duration::from_secs(3600))),
                _ => drop(other.lock()),
            }
        }
        "behind" | "upgrade" => {
            spawn("audit", move || {
                let _guard = table.read(); // reader
                wants_the_mutex();
            });
            both.wait();
            if scene == "upgrade" {
                drop(Upgradable::upgrade(table.upgradable_read()));
            }
            spawn("writer", || drop(table.write())); // writer
            while table.try_read().is_some() {
                thread::yield_now();
            }
            drop(table.read());
        }
        "permits" | "spare" => {
            spawn("audit", move || {
                let _permit = permits.permit(); // permit
                wants_the_mutex();
            });
            both.wait();
            let is_spare = scene == "spare";
            spawn("second", move || {
                let _permit = permits.permit();
                if !is_spare {
                    wants_the_mutex();
                }
                both.wait();
                thread::sleep(Duration::from_secs(3600));
            });
            both.wait();
            drop(permits.permit());
        }
        "idle" => {
            spawn("worker", || {
                loop {
                    permits.acquire();
                }
            });
        }
        "exited" => {
            let leaver = spawn("leaver", || std::mem::forget(mutex.lock())); // leaver
            leaver.join().unwrap();
            drop(mutex.lock());
        }
        _ => panic!("no scene {scene}"),
    }
    io::stdin().read_line(&mut String::new()).unwrap();
}
