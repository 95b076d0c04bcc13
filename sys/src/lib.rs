//! Futex calls.
