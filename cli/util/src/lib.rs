//! What the subcommands share: errors, output files, tables, units and readings of `/proc`.

#![allow(
    missing_docs,
    missing_debug_implementations,
    reason = "only the command uses these items"
)]

pub mod failure;
pub mod output;
pub mod proc;
pub mod table;
pub mod units;
