//! Dekker's lock for two threads, made of loads, stores and fences alone.
//!
//! Each thread claims the lock. If both have, the one whose turn it is not withdraws until
//! the other has been in.
//!
//! Change `true` to `false` below to drop the fences. On two CPUs some runs then fail
//! the check: each thread's load overtakes its own store.

mod dekker {
    use crate::support::two_party;
    pub mod lock;
}
mod support;

fn main() {
    support::fail_loudly();
    support::count_in_turns("Dekker", dekker::lock::Dekker::<true>::default());
}
