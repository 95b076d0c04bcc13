//! Holds the table in `docs/sandboxes.md` true, and checks who may yield.
#![cfg(not(futexkit_loom))]

use futexkit::futex::Futex;
use futexkit::lock_api::{Mutex, RawMutex};
use futexkit::{Barrier, Condvar, Monitor, Once, ReentrantMutex, RwLock, Semaphore, park, raw};
use libc::c_long;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::Signal;
use nix::sys::wait::WaitStatus;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;
use support::gates::Gate;
use support::policy::{await_phase, earn_a_try_at_waiting_awake};
use support::process::{forked, forked_status, isolated, isolated_with};
use support::sched::{become_realtime, pin_to_one_cpu, realtime_or_skip};
use support::seccomp::{allow_only, forbid};
use support::{SHORT, eventually, leak, skip};

type Hold = dyn Fn(&dyn Fn()) + Send;

/// `hold` keeps `wait` waiting until its argument returns.
struct Scene {
    hold: Box<Hold>,
    wait: Box<dyn Fn() + Send>,
}

fn scene<T: Sync + 'static>(shared: T, hold: fn(&T, &dyn Fn()), wait: fn(&T)) -> Scene {
    let shared = leak(shared);
    Scene {
        hold: Box::new(move |meanwhile| hold(shared, meanwhile)),
        wait: Box::new(move || wait(shared)),
    }
}

fn holding<G>(_guard: G, meanwhile: &dyn Fn()) {
    meanwhile();
}

fn mutex<R: RawMutex + Sync + 'static>() -> Scene {
    let mutex = Mutex::<R, ()>::new(());
    scene(mutex, |m, f| holding(m.lock(), f), |m| drop(m.lock()))
}

fn gate<G: Gate>() -> Scene {
    let open = |gate: &G, meanwhile: &dyn Fn()| {
        meanwhile();
        gate.open();
    };
    scene(G::closed(), open, G::pass)
}

fn condvar() -> Scene {
    scene(
        (futexkit::Mutex::new(false), Condvar::new()),
        |(ready, condvar), meanwhile| {
            meanwhile();
            *ready.lock() = true;
            condvar.notify_all();
        },
        |(ready, condvar)| condvar.wait_while(&mut ready.lock(), |ready| !*ready),
    )
}

/// `None` for a type that this build lacks.
fn scene_of(name: &str) -> Option<Scene> {
    #[cfg(feature = "spin")]
    use futexkit::spin::raw::*;
    Some(match name {
        "Bit31Mutex" => mutex::<raw::Bit31>(),
        "Mutex" => mutex::<raw::TwoPhase>(),
        "QueueMutex" => mutex::<raw::Queue>(),
        "AsymmetricMutex" => mutex::<raw::Asymmetric>(),
        "PiMutex" => mutex::<raw::Pi>(),
        "ReentrantMutex" => scene(
            ReentrantMutex::new(()),
            |m, f| holding(m.lock(), f),
            |m| drop(m.lock()),
        ),
        "RwLock" => scene(
            RwLock::new(()),
            |l, f| holding(l.read(), f),
            |l| drop(l.write()),
        ),
        "ReadMostlyLock" => scene(
            futexkit::ReadMostlyLock::new(()),
            |lock, meanwhile| {
                // Enough for readers to drop their fences.
                (0..400_000).for_each(|_| drop(lock.read()));
                holding(lock.read(), meanwhile);
            },
            |l| drop(l.write()),
        ),
        "Condvar" => condvar(),
        "PiCondvar" => scene(
            (futexkit::PiMutex::new(false), futexkit::PiCondvar::new()),
            |(ready, condvar), meanwhile| {
                holding(ready.lock(), meanwhile);
                doze(SHORT);
                *ready.lock() = true;
                condvar.notify_all();
            },
            |(ready, condvar)| condvar.wait_while(&mut ready.lock(), |ready| !*ready),
        ),
        "Semaphore" => gate::<Semaphore>(),
        "Monitor" => gate::<Monitor<bool>>(),
        "Barrier" => gate::<Barrier>(),
        "Once" => gate::<Once>(),
        "park" => scene((), |(), f| f(), |()| _ = park::park_for(SHORT)),
        #[cfg(feature = "spin")]
        "TasMutex" => mutex::<TestAndSet>(),
        #[cfg(feature = "spin")]
        "TtasMutex" => mutex::<TestAndTestAndSet>(),
        #[cfg(feature = "spin")]
        "CasMutex" => mutex::<CompareAndSwap>(),
        #[cfg(feature = "spin")]
        "TicketMutex" => mutex::<Ticket>(),
        #[cfg(feature = "spin")]
        "YieldMutex" => mutex::<Yielding>(),
        #[cfg(feature = "spin")]
        "SignalSafeMutex" => mutex::<SignalSafe>(),
        _ if cfg!(feature = "spin") => panic!("no scene for {name}"),
        _ => return None,
    })
}

fn doze(time: Duration) {
    <Futex>::new(0).wait_for(0, time);
}

/// Plays a scene on two new threads. Each calls `prepare` first, which is told if it will wait.
fn play(Scene { hold, wait }: Scene, prepare: impl Fn(bool) + Copy + Send + 'static) {
    let step = leak(AtomicU32::new(0));
    let reach = move |wanted| {
        while step.load(SeqCst) < wanted {
            doze(SHORT / 100);
        }
    };
    // Starting and ending a thread make calls of their own, so these never end.
    std::thread::spawn(move || {
        prepare(false);
        hold(&|| {
            step.store(1, SeqCst);
            reach(2);
            doze(3 * SHORT);
        });
        step.fetch_add(1, SeqCst);
        reach(u32::MAX);
    });
    std::thread::spawn(move || {
        drop(park::current());
        earn_a_try_at_waiting_awake(park::park_for);
        prepare(true);
        reach(1);
        await_phase(0..200);
        step.store(2, SeqCst);
        wait();
        step.fetch_add(1, SeqCst);
        reach(u32::MAX);
    });
    eventually("the scene ends", || step.load(SeqCst) == 4);
}

fn number(call: &str) -> c_long {
    match call {
        "getpid" => libc::SYS_getpid,
        "gettid" => libc::SYS_gettid,
        "membarrier" => libc::SYS_membarrier,
        #[cfg(target_pointer_width = "64")]
        "mmap" => libc::SYS_mmap,
        #[cfg(target_pointer_width = "32")]
        "mmap" => libc::SYS_mmap2,
        "rt_sigprocmask" => libc::SYS_rt_sigprocmask,
        "sched_getaffinity" => libc::SYS_sched_getaffinity,
        "sched_getattr" => libc::SYS_sched_getattr,
        "sched_getscheduler" => libc::SYS_sched_getscheduler,
        "sched_yield" => libc::SYS_sched_yield,
        _ => panic!("no number for {call}"),
    }
}

type Names = Vec<&'static str>;

/// Each type of this build, with the calls that it always makes and those that spinning adds.
fn table() -> Vec<(&'static str, Names, Names)> {
    let page = include_str!("../docs/sandboxes.md");
    let lines = page.lines().skip_while(|line| !line.starts_with("| Type"));
    let mut rows = Vec::new();
    for line in lines.skip(2).take_while(|line| line.starts_with('|')) {
        let mut cells = (line.split('|').skip(1))
            .map(|cell| cell.split('`').skip(1).step_by(2).collect::<Names>());
        let [types, always, spinning] = [(); 3].map(|()| cells.next().unwrap());
        let built = types.into_iter().filter(|name| scene_of(name).is_some());
        rows.extend(built.map(|name| (name, always.clone(), spinning.clone())));
    }
    assert!(rows.len() >= 13, "the table has lost rows");
    rows
}

/// Whether the type's scene survives a filter that kills on all but `calls`, futex and the clock.
fn survives(name: &str, calls: &[&str]) -> bool {
    let allowed = calls.iter().map(|call| number(call));
    let allowed = leak(Vec::from_iter(
        allowed.chain(support::seccomp::FUTEX_AND_CLOCK.iter().copied()),
    ));
    let filtered = move |waits| {
        // A pinned waiter asks the most about its CPUs.
        if waits {
            pin_to_one_cpu();
        }
        allow_only(allowed);
    };
    // SAFETY: every caller is isolated, and has started no thread.
    match unsafe { forked_status(|| play(scene_of(name).unwrap(), filtered)) } {
        WaitStatus::Signaled(_, Signal::SIGSYS, _) => false,
        WaitStatus::Exited(_, support::process::PASSED) => true,
        status => panic!("{name}: {status:?}"),
    }
}

#[test]
fn each_type_makes_the_listed_calls_and_no_others() {
    if std::thread::available_parallelism().unwrap().get() == 1 {
        return skip("needs two CPUs");
    }
    if cfg!(cross) {
        skip(
            "an emulated thread may be too slow to wait awake, so no call of spinning is required",
        );
    }
    isolated(|| {
        for (name, always, spinning) in table() {
            let calls = [&always[..], &spinning].concat();
            assert!(survives(name, &calls), "{name} makes another call");
            for call in if cfg!(cross) { &always } else { &calls } {
                let rest: Names = calls.iter().copied().filter(|c| c != call).collect();
                // On a loaded machine a waiter can be kept from its wait until the hold is over.
                let is_needed = (0..5).any(|_| !survives(name, &rest));
                assert!(is_needed, "{name} does not call {call}");
            }
        }
    });
}

fn no_type_makes_the_calls_of_spinning() {
    for (name, always, _) in table() {
        assert!(survives(name, &always), "{name} makes another call");
    }
}

#[test]
fn function_switches_spinning_off() {
    isolated(|| {
        futexkit::disable_spinning();
        no_type_makes_the_calls_of_spinning();
    });
}

#[test]
fn variable_switches_spinning_off() {
    let stderr = isolated_with("FUTEXKIT_SPIN", "off", no_type_makes_the_calls_of_spinning);
    assert_eq!(stderr, "");
}

#[test]
fn bad_value_is_reported_and_ignored() {
    let stderr = isolated_with("FUTEXKIT_SPIN", "n\x1bo", || {
        assert!(!survives("Mutex", &[]))
    });
    let expected = "futexkit: ignoring FUTEXKIT_SPIN=\"n\\x1bo\": the choices are on and off\n";
    assert_eq!(stderr, expected);
}

#[test]
fn threads_that_only_read_make_no_call() {
    isolated(|| {
        let (lock, done) = leak((RwLock::new(()), AtomicU32::new(0)));
        for _ in 0..2 {
            std::thread::spawn(|| {
                support::seccomp::forbid_syscalls();
                (0..2_000_000).for_each(|_| drop(lock.read()));
                done.fetch_add(1, SeqCst);
                loop {
                    drop(lock.read());
                }
            });
        }
        eventually("both have read", || done.load(SeqCst) == 2);
    });
}

#[test]
fn thread_that_becomes_real_time_after_a_wait_never_yields() {
    if !realtime_or_skip() {
        return;
    }
    let promoted = |waits| {
        if waits {
            // What the thread learns of itself here is still fresh in the scene.
            park::park_for(Duration::from_nanos(1000));
            pin_to_one_cpu();
            assert!(become_realtime());
            forbid(&[libc::SYS_sched_yield]);
        }
    };
    isolated(|| {
        setrlimit(Resource::RLIMIT_RTTIME, 200_000, 200_000).unwrap();
        for (name, _, spinning) in table() {
            if spinning.contains(&"sched_yield") {
                // SAFETY: the process is isolated, and has started no thread.
                unsafe { forked(|| play(scene_of(name).unwrap(), promoted)) };
            }
        }
    });
}
