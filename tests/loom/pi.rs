//! The priority-inheritance lock. Each model starts on a new lock, so its threads also
//! race to stamp it, as they do in a forked child.

use crate::mutex::*;

common_models!(futexkit::raw::Pi, 4, 2);
