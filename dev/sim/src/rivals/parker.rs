//! A thread's own futex, for locks that list their sleepers themselves.

use std::cell::OnceCell;
use std::sync::atomic::Ordering::Relaxed;

use futexkit::futex::Futex;

use crate::scenes::shared;

const ASLEEP: u32 = 0;

#[derive(Clone, Copy)]
pub struct Parker(&'static Futex);

impl Parker {
    /// The calling thread's, ready to be listed.
    pub fn prepare() -> Self {
        thread_local!(static OWN: OnceCell<&'static Futex> = const { OnceCell::new() });
        let own = OWN.with(|own| *own.get_or_init(|| shared(Futex::new(ASLEEP))));
        own.store(ASLEEP, Relaxed);
        Self(own)
    }

    /// Returns the waker's message.
    pub fn park(self) -> u32 {
        loop {
            match self.0.load(Relaxed) {
                ASLEEP => self.0.wait(ASLEEP),
                message => return message,
            };
        }
    }

    /// `message` is not zero.
    pub fn unpark(self, message: u32) {
        self.0.store(message, Relaxed);
        self.0.wake(1);
    }
}
