//! Blocking locks for Linux.
