//! Counts by word and thread. Rows are merged only at the end, when the log has shown which
//! threads share memory.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::call::{Futex, Op, Outcome};
use super::names::Names;
use super::report::{self, Address, Counts, Report, Sleeper, Unreadable, Word};
use super::scan::Nanos;
use super::threads::{Id, Threads};
use super::timeline::Timeline;

/// A thread and its process. An id that the log has not shown is 0.
#[derive(Clone, Copy)]
pub struct Who {
    pub id: Id,
    pub process: Id,
    pub tid: u32,
    pub pid: u32,
}

/// One wait, which signals may split into several calls.
#[derive(Clone, Copy)]
pub struct Wait {
    pub address: u64,
    row: usize,
    /// When the latest call began.
    since: Option<Nanos>,
    /// In the calls that have returned.
    slept: Option<Nanos>,
}

impl Wait {
    pub fn restarted(self, since: Option<Nanos>) -> Self {
        Self { since, ..self }
    }

    pub fn length_until(&self, end: Option<Nanos>) -> Option<Nanos> {
        Some(end?.saturating_sub(self.since?))
    }
}

struct Row {
    thread: Id,
    address: u64,
    private: bool,
    symbol: Option<String>,
    counts: Counts,
}

#[derive(Default)]
pub struct Tally {
    rows: Vec<Row>,
    index: FxHashMap<(Id, u64, bool), usize>,
    sleepers: Vec<(Id, Wait)>,
    calls: u64,
    errors: u64,
    names: Option<Names>,
    timeline: Option<Timeline>,
}

impl Tally {
    pub fn new(names: Option<Names>, timeline: Option<Timeline>) -> Self {
        Self {
            names,
            timeline,
            ..Self::default()
        }
    }

    fn row(&mut self, who: Who, address: u64, private: bool) -> usize {
        *self
            .index
            .entry((who.id, address, private))
            .or_insert_with(|| {
                self.rows.push(Row {
                    thread: who.id,
                    address,
                    private,
                    symbol: self.names.as_mut().and_then(|names| names.of(who, address)),
                    counts: Counts::default(),
                });
                self.rows.len() - 1
            })
    }

    /// Counts as `strace -c` does: calls that returned, with an interrupted one as an error.
    pub fn count_call(&mut self, outcome: Outcome) {
        self.calls += 1;
        self.errors += u64::from(!matches!(outcome, Outcome::Value(_)));
    }

    pub fn begin_wait(&mut self, who: Who, futex: Futex, since: Option<Nanos>) -> Wait {
        let row = self.row(who, futex.address, futex.private);
        self.rows[row].counts.waits += 1;
        Wait {
            address: futex.address,
            row,
            since,
            slept: None,
        }
    }

    pub fn end_wait(
        &mut self,
        who: Who,
        mut wait: Wait,
        outcome: Outcome,
        length: Option<Nanos>,
    ) -> Wait {
        let Row { counts, symbol, .. } = &mut self.rows[wait.row];
        counts.eagains += u64::from(outcome == Outcome::Again);
        counts.timeouts += u64::from(outcome == Outcome::TimedOut);
        if matches!(outcome, Outcome::Again | Outcome::Failed) {
            return wait;
        }
        match length {
            Some(length) => {
                let slept = wait.slept.unwrap_or(0).saturating_add(length);
                wait.slept = Some(slept);
                counts.asleep_ns = counts.asleep_ns.saturating_add(length);
                counts.longest_sleep_ns = counts.longest_sleep_ns.max(slept);
            }
            None => counts.untimed_sleeps += 1,
        }
        if let Some(timeline) = &mut self.timeline {
            timeline.sleep(
                who,
                wait.address,
                symbol.as_deref(),
                wait.since.zip(length),
                outcome,
            );
        }
        wait
    }

    /// Counts a call that cannot sleep.
    pub fn brief(&mut self, who: Who, futex: Futex, outcome: Outcome) {
        self.count_call(outcome);
        let second = match futex.op {
            Op::WakeTwo(second) if second != futex.address => Some(second),
            _ => None,
        };
        for address in std::iter::once(futex.address).chain(second) {
            let row = self.row(who, address, futex.private);
            let counts = &mut self.rows[row].counts;
            counts.eagains += u64::from(outcome == Outcome::Again);
            if futex.op != Op::Other {
                counts.wakes += 1;
                counts.empty_wakes +=
                    u64::from(outcome == Outcome::Value(0) && futex.op != Op::UnlockPi);
            }
        }
    }

    pub fn still_asleep(&mut self, thread: Id, wait: Wait) {
        self.sleepers.push((thread, wait));
    }

    /// The report, and whether the timeline was written.
    pub fn finish<T: Default>(
        self,
        threads: &Threads<T>,
        unreadable: Unreadable,
    ) -> (Report, anyhow::Result<()>) {
        let key = |row: &Row| (threads.owner(row.thread, row.private), row.address);
        let mut merged: BTreeMap<_, (Word, Vec<Id>)> = BTreeMap::new();
        for row in &self.rows {
            let (owner, address) = key(row);
            let (word, users) = merged.entry((owner, address)).or_default();
            word.address = Address(address);
            word.process = owner.and_then(|id| threads.tid(id));
            word.symbol = word.symbol.take().or_else(|| row.symbol.clone());
            word.counts.add(&row.counts);
            users.push(row.thread);
        }
        let mut still_asleep: Vec<Sleeper> = (self.sleepers.iter())
            .map(|&(id, wait)| {
                let (word, _) = &merged[&key(&self.rows[wait.row])];
                Sleeper {
                    thread: threads.tid(id),
                    process: threads.owner(id, true).and_then(|id| threads.tid(id)),
                    address: word.address,
                    symbol: word.symbol.clone(),
                    asleep_ns: wait.slept,
                }
            })
            .collect();
        still_asleep.sort_by_key(|sleeper| (Reverse(sleeper.asleep_ns), sleeper.thread));
        let mut words: Vec<Word> = (merged.into_values())
            .map(|(word, mut users)| {
                users.sort_unstable();
                users.dedup();
                Word {
                    threads: users.len(),
                    ..word
                }
            })
            .collect();
        words.sort_by_key(|Word { counts, .. }| {
            Reverse((counts.asleep_ns, counts.waits, counts.wakes))
        });
        let report = Report {
            version: report::VERSION,
            calls: self.calls,
            errors: self.errors,
            words,
            still_asleep,
            unreadable,
        };
        (report, self.timeline.map_or(Ok(()), Timeline::finish))
    }
}
