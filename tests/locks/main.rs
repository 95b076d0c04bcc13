//! The locks on real threads, one module a topic.
//!
//! # Known ways for a lock to fail
//!
//! Each name is a filter for `cargo test --all-features`, and most run once for each lock.
//! *Model* marks a filter for `dev/scripts/loom`, and *C* a case of `preload/tests/conform`.
//!
//! | Fault | Tests |
//! |---|---|
//! | A late waiter takes an earlier one's notification | `later_waiter`; model and C `later_waiter_does_not_steal` |
//! | A wake-up is lost to a timeout | `racing_a_timeout`, `add_up`; models `timeout`, `timed_out` |
//! | A waiter that leaves strands others, or leaves a mark | `head_middle_and_tail`, `leave_from_anywhere`, `no_syscall`, `no_system_call` |
//! | Two releases wake one sleeper | `two_quick`, `two_releases_wake_two` |
//! | A counter overflows | `_wraps`, `full_`, `overflow_is_refused` |
//! | Blocking uses up an unpark | `keeps_a_delivered_unpark` |
//! | Readers stay barred after a writer gives up | `that_gives_up`, `try_locks_among_sleepers` |
//! | An extreme timeout panics or spins | `huge_`, `expired_`, `past_deadlines` |
//! | A signal moves a timeout or changes `errno` | `signals_`, `sleep_until_the_closure_returns` |
//! | An unlock touches a freed lock | `frees_`; models `may_free_it`, `retire_`; C `is_unmapped` |
//! | A lock allocates | `not_allocate`, `guards_the_allocator` |
//! | A lock fails as its thread exits | `destructor`, `exited_thread` |
//! | A forked child waits for its parent's threads | `child_`; C `fork_handler` |
//! | A panic leaves a lock held | `panic` |
//! | A guard reaches a thread that it must not | `misuse_does_not_compile`, and static assertions beside each lock's tests |
//! | A new thread inherits a dead one's lock | `no_later_thread_owns`, `lock_of_an_exited_owner`; C `new_threads_do_not_inherit` |
//! | A waiter starves | `starv`, `_way_to_`; `order::` in `dev/scripts/sim test` |
//! | A paused waiter holds others up | `paused::`; C `paused_` |
//! | A crowd waits for one slow hold each | `crowds::`; `order::` in `dev/scripts/sim test` |
//! | A preempted notifier strands an urgent waiter | `does_not_keep_the_notifier`, `served_by_priority`; models `pi_condvar::` |
//! | Two copies of the crate disagree | The package `futexkit-test-plugin` |
//! | An allow-list kills the process; a real-time thread yields | `--test syscalls` |
//! | A real-time waiter spins on its holder's CPU | `realtime_`, `real_time_waiter` |
//! | A process dies holding a lock, or waiting | `deaths::` |
//! | A sandbox refuses a system call | `eperm_`, `enosys_`, `refused_`, `sandbox_` |
//! | The preload is called before it has started | C `earlier_constructor`; jemalloc in `preload/tests/programs` |
//! | A cancelled waiter swallows a signal | `uses_nothing_up`; C `cancel` |
//! | An item is lost, or delivered or dropped twice | `each_item_once`, `loses_no_item` |
//! | A dropped future takes a wake-up with it | `drop_at_every_point`, `passes_its_wake_on` |
//! | A woken future that nobody polls holds others up | `unpolled_`, `never_polled`, `forgotten_future` |
#![cfg(not(futexkit_loom))]

#[macro_use]
extern crate support;

mod asymmetric;
mod barrier;
mod cancel;
mod channel;
mod condvar;
mod condvar_timeouts;
mod crowds;
mod fairness;
mod family;
mod features;
mod fork;
mod free_after_unlock;
mod harness;
mod misuse;
mod monitor;
mod mutex;
mod mutex_timeouts;
mod no_syscall;
mod once;
mod one_cpu;
mod panics;
mod park;
mod paused;
mod pi;
mod pi_condvar;
mod pi_condvar_priority;
mod priority;
mod read_mostly;
mod reentrant;
mod rwlock;
mod rwlock_limits;
mod select;
mod semaphore;
#[cfg(feature = "spin")]
mod spin;
#[cfg(feature = "async")]
mod tasks;
mod thread_exit;
mod types;
