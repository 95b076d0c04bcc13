//! Locks between processes, with real processes that are really killed.
#![cfg(not(futexkit_loom))]

#[macro_use]
extern crate support;

mod bank;
mod containers;
mod deaths;
mod files;
mod peer;
mod repairs;
mod safety;
mod steps;
mod waits;
