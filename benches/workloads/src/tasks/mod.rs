//! The workloads of async tasks. Running them needs the feature `tokio`.

#[cfg(feature = "tokio")]
pub(crate) mod run;

use crate::Traffic;

/// The threads of the runtime.
pub const TASK_WORKERS: usize = 2;

/// What the tasks of a cell do.
#[derive(Clone, Copy, Debug)]
pub enum Tasks {
    /// They increment a counter under a mutex.
    Mutex {
        /// How many.
        tasks: usize,
        /// Whether each yields while it holds the mutex.
        yields: bool,
    },
    /// They borrow a permit, and yield while they hold it.
    Semaphore {
        /// How many.
        tasks: usize,
        /// How many permits they share.
        permits: usize,
    },
    /// They use bounded channels with one receiver, no pause and no busy thread.
    Channel(Traffic),
}

impl Tasks {
    /// How many tasks take part.
    pub fn count(&self) -> usize {
        match *self {
            Self::Mutex { tasks, .. } | Self::Semaphore { tasks, .. } => tasks,
            Self::Channel(load) => load.senders + load.receivers,
        }
    }
}
