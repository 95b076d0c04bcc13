//! The `futexkit` command.

fn main() {}
