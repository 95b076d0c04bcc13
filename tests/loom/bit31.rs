//! The bit-31 lock.

use crate::mutex::*;

common_models!(futexkit::raw::Bit31, 4, 2);
