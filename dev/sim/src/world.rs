//! The machine's state, and its scheduler. Nothing here switches between coroutines.
//!
//! Every thread has a time of its own. Before it does what another could see, it lets all that are
//! behind it catch up; the agenda says who is next.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use rustc_hash::FxHashMap;

use crate::cache::{CpuSet, LINE, Line};
use crate::costs::{Costs, Model, Time, Topology};
use crate::counts::{Counts, Event};

pub const MAX_CPUS: usize = CpuSet::BITS as usize;
pub const MAX_THREADS: usize = 4096;
/// An entry of the agenda is one number: a time, above a thread and whether this is its timer.
const TIMER: u64 = 1 << 15;
const TIME_SHIFT: u32 = 16;
pub const END_OF_TIME: Time = Time::MAX >> TIME_SHIFT;
/// What a switch of coroutines costs the host, in steps; a charge is one.
const STEPS_A_SWITCH: u64 = 8;

/// All that decides a run, besides the threads' code.
#[derive(Clone, Copy)]
pub struct Plan {
    pub cpus: usize,
    pub topology: Topology,
    pub costs: Costs,
    pub seed: u64,
    /// The run ends after this much virtual time or this many steps, whichever comes first.
    pub time: Time,
    pub steps: u64,
}

impl Plan {
    /// The same run on another machine.
    pub fn on(self, machine: Model) -> Self {
        Self {
            topology: machine.topology,
            costs: machine.costs,
            ..self
        }
    }
}

#[derive(Default)]
pub struct Thread {
    pub cpu: usize,
    /// When its buffered stores will have left.
    pub drained: Time,
    /// The line of the last of them.
    pub storing: usize,
    /// When its timer fires, while it sleeps with one.
    pub timer: Option<Time>,
    pub timed_out: bool,
    pub bucket: usize,
    /// How long it ran when it last had a CPU.
    stint: Time,
}

#[derive(Default)]
pub struct Cpu {
    pub busy: bool,
    /// Time that interrupts have taken and that its thread has not yet paid.
    pub stolen: Time,
    queue: VecDeque<usize>,
    since: Time,
    works_until: Time,
    /// From when a queued thread may preempt the running one.
    until: Time,
}

pub struct Sleeper {
    pub thread: usize,
    pub address: usize,
    pub mask: u32,
}

#[derive(Default)]
#[repr(align(64))]
pub struct Bucket {
    /// The holder of its lock, and then those that spin for it.
    pub lockers: VecDeque<usize>,
    pub sleepers: Vec<Sleeper>,
    /// Sleepers, and threads on their way to becoming one.
    pub waiters: usize,
}

pub struct World {
    pub plan: Plan,
    /// The running thread, its CPU and its time.
    pub me: usize,
    pub cpu: usize,
    pub now: Time,
    pub threads: Vec<Thread>,
    pub cpus: Vec<Cpu>,
    pub buckets: Vec<Bucket>,
    /// When the last heavy fence will be over.
    pub fenced: Time,
    pub counts: Counts,
    pub random: fastrand::Rng,
    lines: FxHashMap<usize, Line>,
    agenda: BinaryHeap<Reverse<u64>>,
    steps: u64,
    /// When the warm-up ended.
    began: Option<Time>,
}

impl World {
    pub fn new(plan: Plan, threads: usize) -> Self {
        fn several<T: Default>(count: usize) -> Vec<T> {
            (0..count).map(|_| T::default()).collect()
        }
        let mut world = Self {
            plan,
            me: 0,
            cpu: 0,
            now: 0,
            threads: several(threads),
            cpus: several(plan.cpus),
            // As Linux sizes a process's own table.
            buckets: several((4 * threads.min(plan.cpus)).next_power_of_two().max(16)),
            fenced: 0,
            counts: Counts::default(),
            random: fastrand::Rng::with_seed(plan.seed),
            lines: FxHashMap::default(),
            agenda: BinaryHeap::new(),
            steps: 0,
            began: None,
        };
        for thread in 0..threads {
            world.threads[thread].cpu = thread % plan.cpus;
            world.make_runnable(thread);
        }
        world
    }

    /// `time`, give or take an eighth. Exact times would lock threads into step.
    pub fn about(&mut self, time: Time) -> Time {
        time - time / 8 + self.random.u64(..=time / 4)
    }

    pub fn charge(&mut self, time: Time) {
        self.steps += 1;
        self.now += time;
    }

    pub fn line(&mut self, address: usize) -> &mut Line {
        let (serial, cpu) = (self.lines.len(), self.core());
        (self.lines.entry(address / LINE)).or_insert_with(|| Line::new(serial, cpu))
    }

    /// The first CPU of the running thread's core, which stands for the core's cache.
    pub fn core(&self) -> usize {
        self.cpu & !usize::from(self.plan.topology.siblings)
    }

    /// How long `work` takes from now: twice its time if the core's other CPU is at work too.
    pub fn share_core(&mut self, work: Time) -> Time {
        let sibling = (self.cpus.get(self.cpu ^ 1)).filter(|_| self.plan.topology.siblings);
        let shared = sibling.is_some_and(|sibling| sibling.works_until > self.now);
        let time = if shared { 2 * work } else { work };
        self.cpus[self.cpu].works_until = self.now + time;
        time
    }

    /// The CPUs in the socket of `cpu`.
    pub fn socket(&self, cpu: usize) -> CpuSet {
        let size = (self.plan.topology.socket).max(self.plan.cpus.div_ceil(2));
        let first = (1 << size) - 1;
        if cpu < size { first } else { !first }
    }

    /// Whether the running thread is more than `slack` ahead of another.
    pub fn is_ahead(&self, slack: Time) -> bool {
        (self.agenda.peek()).is_some_and(|next| (next.0 >> TIME_SHIFT) + slack < self.now)
    }

    pub fn resume_at(&mut self, thread: usize, time: Time) {
        self.agenda
            .push(Reverse(time << TIME_SHIFT | thread as u64));
    }

    pub fn set_timer(&mut self, time: Time) {
        self.threads[self.me].timer = Some(time);
        self.resume_at(self.me | TIMER as usize, time);
    }

    /// Fires timers until a thread is due, and makes it the running one. `None` if all sleep for ever.
    pub fn advance(&mut self) -> Option<usize> {
        loop {
            let Reverse(entry) = self.agenda.pop()?;
            self.steps += STEPS_A_SWITCH;
            (self.now, self.me) = (entry >> TIME_SHIFT, (entry % TIMER) as usize);
            let (me, thread) = (self.me, &mut self.threads[self.me]);
            self.cpu = thread.cpu;
            if entry & TIMER == 0 {
                return Some(me);
            }
            if thread.timer == Some(self.now) {
                (thread.timer, thread.timed_out) = (None, true);
                let bucket = &mut self.buckets[thread.bucket];
                bucket.sleepers.retain(|sleeper| sleeper.thread != me);
                bucket.waiters -= 1;
                self.make_runnable(me);
            }
        }
    }

    /// Takes from `bucket` the first `count` threads that sleep on `address` and match `mask`.
    pub fn dequeue(&mut self, bucket: usize, address: usize, mask: u32, count: u32) -> Vec<usize> {
        let bucket = &mut self.buckets[bucket];
        let matches =
            |sleeper: &mut Sleeper| sleeper.address == address && sleeper.mask & mask != 0;
        let taken = bucket.sleepers.extract_if(.., matches).take(count as usize);
        let threads: Vec<_> = taken.map(|sleeper| sleeper.thread).collect();
        bucket.waiters -= threads.len();
        for &thread in &threads {
            self.threads[thread].timer = None;
        }
        threads
    }

    /// Moves at most `count` sleepers from one bucket and address to another, and returns how many.
    /// As in Linux, one that stays in its bucket keeps its place.
    pub fn requeue(
        &mut self,
        (source, from): (usize, usize),
        (target, to): (usize, usize),
        count: u32,
    ) -> u32 {
        let mut moved = 0;
        let leaves = |sleeper: &mut Sleeper| {
            let chosen = sleeper.address == from && moved < count;
            if chosen {
                sleeper.address = to;
                moved += 1;
            }
            chosen && source != target
        };
        let leaving: Vec<_> = self.buckets[source]
            .sleepers
            .extract_if(.., leaves)
            .collect();
        for sleeper in leaving {
            self.threads[sleeper.thread].bucket = target;
            self.buckets[source].waiters -= 1;
            self.buckets[target].waiters += 1;
            self.buckets[target].sleepers.push(sleeper);
        }
        moved
    }

    /// Finds `thread` a CPU: its last, or else the nearest idle one. Returns whether that was idle.
    pub fn make_runnable(&mut self, thread: usize) -> bool {
        let Thread {
            cpu: last, stint, ..
        } = self.threads[thread];
        let socket = self.socket(last);
        let nearest = (0..self.cpus.len())
            .filter(|&cpu| !self.cpus[cpu].busy)
            .min_by_key(|&cpu| (cpu != last, socket & 1 << cpu == 0));
        if let Some(cpu) = nearest {
            let delay = self.about(self.plan.costs.wake_up);
            self.start(cpu, thread, self.now + delay);
            return true;
        }
        // A fair scheduler prefers it once the running thread has had more time than it took.
        let cpu = &mut self.cpus[last];
        cpu.queue.push_back(thread);
        if stint > 0 && cpu.since + stint < self.now {
            cpu.queue.rotate_right(1);
            cpu.until = self.now;
        }
        false
    }

    fn start(&mut self, cpu: usize, thread: usize, time: Time) {
        let until = time + self.about(self.plan.costs.slice);
        self.threads[thread].cpu = cpu;
        let cpu = &mut self.cpus[cpu];
        (cpu.busy, cpu.since, cpu.until) = (true, time, until);
        self.resume_at(thread, time + self.plan.costs.switch);
    }

    /// Takes the running thread off its CPU, which runs its next, or one from the longest queue.
    pub fn leave_cpu(&mut self) {
        let cpu = &mut self.cpus[self.cpu];
        cpu.busy = false;
        self.threads[self.me].stint = self.now - cpu.since;
        self.counts.cpu += self.now - cpu.since.max(self.began.unwrap_or(0)).min(self.now);
        let next = cpu.queue.pop_front().or_else(|| {
            let longest = self.cpus.iter_mut().max_by_key(|cpu| cpu.queue.len())?;
            longest.queue.pop_back()
        });
        if let Some(next) = next {
            self.start(self.cpu, next, self.now);
        }
    }

    /// Sends the running thread to the back of its CPU's queue, unless that is empty.
    pub fn give_way(&mut self) -> bool {
        let queue = &mut self.cpus[self.cpu].queue;
        let wanted = !queue.is_empty();
        if wanted {
            queue.push_back(self.me);
            self.leave_cpu();
        }
        wanted
    }

    /// Pays for interrupts, and returns whether one has cost the running thread its CPU.
    pub fn is_preempted(&mut self) -> bool {
        let cpu = &mut self.cpus[self.cpu];
        self.now += std::mem::take(&mut cpu.stolen);
        let preempted = self.now >= cpu.until && self.give_way();
        if preempted {
            self.counts.note(Event::Preemption);
        }
        preempted
    }

    /// Whether the run has used this many quarters of its time or of its steps.
    pub fn has_used(&self, quarters: u64) -> bool {
        self.now >= self.plan.time / 4 * quarters || self.steps >= self.plan.steps / 4 * quarters
    }

    /// Counts finished operations, and returns the result if the run is over. The first quarter is
    /// a warm-up. Both ends of the rest are at an operation, so that a few long ones count right.
    pub fn complete(&mut self, operations: u64) -> Option<Counts> {
        self.counts.operations += operations;
        match self.began {
            None if self.has_used(1) => {
                (self.began, self.counts) = (Some(self.now), Counts::default())
            }
            Some(began) if self.has_used(4) && self.now > began => {
                self.counts.elapsed = self.now - began;
                for cpu in self.cpus.iter().filter(|cpu| cpu.busy) {
                    self.counts.cpu += self.now.saturating_sub(cpu.since.max(began));
                }
                return Some(self.counts);
            }
            _ => {}
        }
        None
    }
}
