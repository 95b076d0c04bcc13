//! An uncontended lock and unlock, plain against checked. Prints `case, plain ns, checked ns`,
//! separated by tabs: the medians of rounds that take turns. `dev/scripts/checked-figures` reads it.

#[cfg(not(futexkit_loom))]
fn main() {
    use futexkit::checked;
    use std::hint::black_box;
    use std::time::Instant;

    const ROUNDS: usize = 31;

    fn nanoseconds<G>(pairs: u32, lock: impl Fn() -> G) -> f64 {
        let start = Instant::now();
        (0..pairs).for_each(|_| drop(black_box(&lock)()));
        start.elapsed().as_secs_f64() * 1e9 / f64::from(pairs)
    }

    fn median(mut samples: Vec<f64>) -> f64 {
        samples.sort_by(f64::total_cmp);
        samples[samples.len() / 2]
    }

    // `cargo test --benches` passes no such flag, and only needs to see it run.
    let is_timed = std::env::args().any(|argument| argument == "--bench");
    let pairs = if is_timed { 200_000 } else { 10 };

    macro_rules! compare {
        ($lock:ident.$method:ident, $depth:expr) => {
            let outer: [_; $depth] = std::array::from_fn(|_| checked::Mutex::new(()));
            let _held = outer.each_ref().map(checked::Mutex::lock);
            let (plain, checked) = (futexkit::$lock::new(()), checked::$lock::new(()));
            let round = |_| {
                let plain = nanoseconds(pairs, || plain.$method());
                (plain, nanoseconds(pairs, || checked.$method()))
            };
            let (plain, checked) = (0..ROUNDS).map(round).unzip();
            let case = concat!("`", stringify!($lock), "::", stringify!($method), "`");
            let (plain, checked) = (median(plain), median(checked));
            println!("{case}, {} held\t{plain:.1}\t{checked:.1}", $depth);
            drop(_held);
        };
    }
    compare!(Mutex.lock, 0);
    compare!(Mutex.lock, 1);
    compare!(Mutex.lock, 4);
    compare!(ReentrantMutex.lock, 0);
    compare!(RwLock.write, 0);
    compare!(RwLock.read, 0);
}

#[cfg(futexkit_loom)]
fn main() {}
