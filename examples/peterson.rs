//! Peterson's lock for two threads, made of loads, stores and fences alone.
//!
//! Each thread says that it wants the lock and then gives way. The last to give way waits.
//!
//! Change `true` to `false` below to drop the fences. On two CPUs some runs then fail
//! the check: each thread's load overtakes its own store.

mod peterson {
    use crate::support::two_party;
    pub mod lock;
}
mod support;

fn main() {
    support::fail_loudly();
    support::count_in_turns("Peterson", peterson::lock::Peterson::<true>::default());
}
