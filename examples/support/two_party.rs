//! Two handles to a lock that works for two threads and no more.

use std::sync::Arc;

/// Which party calls: 0 or 1. Only a [`Party`] can make one.
pub struct Side(usize);

impl Side {
    /// This party's index, then the other's.
    pub fn indices(&self) -> (usize, usize) {
        (self.0, 1 - self.0)
    }
}

/// The way into and out of a critical section.
pub trait Protocol: Send + Sync {
    fn enter(&self, side: &Side);
    fn leave(&self, side: &Side);
}

/// One of the two users of a lock. It cannot be cloned and locks through `&mut self`, so
/// neither a third thread nor a nested call can get in.
pub struct Party<P> {
    protocol: Arc<P>,
    side: Side,
}

impl<P: Protocol> Party<P> {
    pub fn pair(protocol: P) -> [Self; 2] {
        let protocol = Arc::new(protocol);
        [Side(0), Side(1)].map(|side| Self {
            protocol: protocol.clone(),
            side,
        })
    }

    /// Runs `section` while the other party is kept out. A panic leaves the lock held.
    pub fn with_lock(&mut self, section: impl FnOnce()) {
        self.protocol.enter(&self.side);
        section();
        self.protocol.leave(&self.side);
    }
}
