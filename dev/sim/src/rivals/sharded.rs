//! Like crossbeam's `ShardedLock`: a reader takes one of eight of std's locks, and a writer all.

use futexkit::lock_api;
use futexkit_sys::os;

use super::standard;
use crate::scenes::{Aligned, ReadWrite};

const SHARDS: usize = 8;

#[derive(Default)]
pub struct RwLock {
    shards: [Aligned<lock_api::RwLock<standard::RwLock, ()>>; SHARDS],
    data: u64,
}

impl ReadWrite for RwLock {
    fn reading(&self, section: impl FnOnce(&u64)) {
        let _guard = self.shards[os::thread_address() % SHARDS].0.read();
        section(&self.data);
    }

    fn writing(&self, section: impl FnOnce(&u64)) {
        let guards = self.shards.each_ref().map(|shard| shard.0.write());
        section(&self.data);
        guards.into_iter().rev().for_each(drop);
    }
}
