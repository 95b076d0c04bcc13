//! Instructions and system calls, as a simulated thread makes them.

use std::time::Duration;

use futexkit_sys::os::{Access, Machine, Waited};

use crate::cache::LINE;
use crate::costs::{Costs, NANOSECOND, Time};
use crate::counts::Event;
use crate::process::{self, suspend, with};
use crate::world::{END_OF_TIME, Sleeper};

/// What the clock reads at the start. The policy takes times near zero for recent ones.
const BOOT: Duration = Duration::from_secs(1_000);
/// How far private work may run ahead of other threads. Trades the host's time against
/// preemptions that come late.
const STRIDE: Time = 2_000 * NANOSECOND;

struct Simulated;

// SAFETY: nothing else has this name, and `sys` declares it with this type.
#[unsafe(no_mangle)]
static FUTEXKIT_MACHINE: &(dyn Machine + Sync) = &Simulated;

/// Lets every thread run that is more than `slack` behind this one.
fn catch_up(slack: Time) {
    if with(|world| world.is_ahead(slack)) {
        with(|world| world.resume_at(world.me, world.now));
        suspend();
    }
}

/// A point in user code, where the thread can lose its CPU.
fn interruptible() {
    if with(|world| world.is_preempted()) {
        suspend();
    }
}

fn compute(cost: impl FnOnce(&Costs) -> Time) {
    interruptible();
    with(|world| world.charge(cost(&world.plan.costs)));
    catch_up(STRIDE);
}

fn in_kernel(cost: impl FnOnce(&Costs) -> Time) {
    with(|world| {
        world.now = world.now.max(world.threads[world.me].drained);
        let time = world.about(cost(&world.plan.costs));
        world.charge(time);
    });
    catch_up(0);
}

fn touch(address: usize, access: Access) {
    // A request from a thread that is less than half a move behind would not have arrived yet.
    let slack = with(|world| {
        let costs = &world.plan.costs;
        if access == Access::Update {
            world.now = world.now.max(world.threads[world.me].drained);
            world.charge(costs.atomic);
        } else {
            world.charge(costs.plain);
        }
        world.plan.costs.near / 2
    });
    catch_up(slack);
    let hits = with(|world| {
        let (cpu, now, thread) = (world.core(), world.now, &world.threads[world.me]);
        let buffered = now < thread.drained && thread.storing == address / LINE;
        buffered || world.line(address).hits(cpu, access, now)
    });
    if hits {
        return;
    }
    catch_up(0);
    with(|world| {
        let (cpu, now, costs) = (world.core(), world.now, world.plan.costs);
        let socket = world.socket(cpu);
        let far = world.line(address).is_far(socket, access);
        world.counts.note(Event::Move);
        if far {
            world.counts.note(Event::FarMove);
        }
        let trip = world.about(if far { costs.far } else { costs.near });
        // Any fixed time would always take the line at the same point of a tight loop.
        let hold = world.random.u64(..=2 * costs.hold);
        let served = world.line(address).request(cpu, access, now, trip, hold);
        if access == Access::Store {
            let thread = &mut world.threads[world.me];
            (thread.drained, thread.storing) = (served.max(thread.drained), address / LINE);
        } else {
            world.now = served;
        }
    });
    catch_up(0);
}

/// The index of the bucket for `address`, and the address of its cache line.
fn bucket_of(address: usize) -> (usize, usize) {
    with(|world| {
        let key = (world.line(address).serial * LINE + address % LINE) as u64;
        let index = (key.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40) as usize % world.buckets.len();
        (index, (&raw const world.buckets[index]).addr())
    })
}

/// Runs `section` under a bucket's lock, a fair spin lock.
fn locking<T>((bucket, line): (usize, usize), section: impl FnOnce() -> T) -> T {
    let queued = with(|world| {
        world.buckets[bucket].lockers.push_back(world.me);
        world.buckets[bucket].lockers.len() > 1
    });
    if queued {
        suspend();
    }
    touch(line, Access::Update);
    in_kernel(|costs| costs.bucket);
    let result = section();
    with(|world| {
        world.buckets[bucket].lockers.pop_front();
        if let Some(&next) = world.buckets[bucket].lockers.front() {
            // A thread that ran ahead on a cache hit must not be resumed in its past.
            world.resume_at(next, world.now + world.plan.costs.near / 2);
        }
    });
    result
}

/// Makes runnable the threads that a futex call has taken from their bucket.
fn rouse(threads: &[usize]) {
    for &thread in threads {
        in_kernel(|costs| costs.enqueue);
        let was_idle = with(|world| world.make_runnable(thread));
        if was_idle {
            in_kernel(|costs| costs.kick);
        }
    }
}

fn count_awake(cost: impl FnOnce(&Costs) -> Time) {
    with(|world| world.counts.awake += cost(&world.plan.costs));
}

impl Machine for Simulated {
    fn access(&self, address: usize, access: Access) {
        interruptible();
        touch(address, access);
    }

    fn lost_exchange(&self) {
        with(|world| world.counts.note(Event::LostExchange));
    }

    fn fence(&self) {
        with(|world| world.now = world.now.max(world.threads[world.me].drained));
        compute(|costs| costs.atomic);
    }

    fn heavy_fence(&self) {
        in_kernel(|costs| costs.syscall);
        with(|world| {
            world.counts.note(Event::HeavyFence);
            let (own, costs) = (world.cpu, world.plan.costs);
            let others =
                (world.cpus.iter_mut().enumerate()).filter(|(i, cpu)| cpu.busy && *i != own);
            if others.map(|(_, cpu)| cpu.stolen += costs.interrupt).count() > 0 {
                world.fenced = world.fenced.max(world.now) + costs.membarrier;
                world.now = world.fenced;
            }
        });
        catch_up(0);
    }

    fn pause(&self) {
        count_awake(|costs| costs.pause);
        compute(|costs| costs.pause);
    }

    fn now(&self) -> Duration {
        count_awake(|costs| costs.clock);
        compute(|costs| costs.clock);
        BOOT + Duration::from_nanos(nanos())
    }

    fn ask(&self) {
        with(|world| world.counts.note(Event::Query));
        compute(|costs| costs.syscall);
    }

    fn yield_now(&self) {
        // Half of it is the scheduler's look at its queue.
        in_kernel(|costs| 2 * costs.syscall);
        with(|world| world.counts.note(Event::Yield));
        count_awake(|costs| 2 * costs.syscall);
        if with(|world| world.give_way()) {
            suspend();
        }
    }

    fn wait(
        &self,
        address: usize,
        mask: u32,
        end: Option<Duration>,
        unchanged: &dyn Fn() -> bool,
    ) -> Waited {
        let end = end.map(|end| end.saturating_sub(BOOT).as_nanos() * u128::from(NANOSECOND));
        let end = end.filter(|&end| end < u128::from(END_OF_TIME / 2));
        let (bucket, line) = bucket_of(address);
        in_kernel(|costs| costs.syscall / 2);
        touch(line, Access::Update);
        with(|world| world.buckets[bucket].waiters += 1);
        let sleeps = locking((bucket, line), || {
            touch(address, Access::Load);
            unchanged()
        });
        with(|world| {
            world.counts.note(Event::Wait);
            if !sleeps {
                world.counts.note(Event::FailedWait);
                world.buckets[bucket].waiters -= 1;
                return;
            }
            let thread = world.me;
            world.buckets[bucket].sleepers.push(Sleeper {
                thread,
                address,
                mask,
            });
            world.threads[thread].bucket = bucket;
            if let Some(end) = end {
                world.set_timer(world.now.max(end as Time + world.plan.costs.timer_slack));
            }
            world.leave_cpu();
        });
        if sleeps {
            suspend();
        }
        in_kernel(|costs| costs.syscall / 2);
        match with(|world| std::mem::take(&mut world.threads[world.me].timed_out)) {
            true => Waited::TimedOut,
            false if sleeps => Waited::Woken,
            false => Waited::Refused,
        }
    }

    fn wake(&self, address: usize, mask: u32, count: u32) -> u32 {
        let (bucket, line) = bucket_of(address);
        in_kernel(|costs| costs.syscall / 2);
        touch(line, Access::Load);
        let mut woken = Vec::new();
        if with(|world| world.buckets[bucket].waiters > 0) {
            locking((bucket, line), || {
                woken = with(|world| world.dequeue(bucket, address, mask, count));
            });
        }
        rouse(&woken);
        with(|world| {
            world.counts.note(Event::Wake);
            if woken.is_empty() {
                world.counts.note(Event::EmptyWake);
            }
        });
        in_kernel(|costs| costs.syscall / 2);
        woken.len() as u32
    }

    fn requeue(
        &self,
        from: usize,
        wake: u32,
        to: usize,
        requeue: u32,
        unchanged: &dyn Fn() -> bool,
    ) -> Option<u32> {
        let (source, target) = (bucket_of(from), bucket_of(to));
        in_kernel(|costs| costs.syscall / 2);
        // As in Linux, a wake on the target must not find its bucket empty meanwhile.
        touch(target.1, Access::Update);
        with(|world| world.buckets[target.0].waiters += 1);
        let section = || {
            touch(from, Access::Load);
            unchanged().then(|| {
                with(|world| {
                    let woken = world.dequeue(source.0, from, u32::MAX, wake);
                    (
                        woken,
                        world.requeue((source.0, from), (target.0, to), requeue),
                    )
                })
            })
        };
        let done = if source.0 == target.0 {
            locking(source, section)
        } else {
            locking(source.min(target), || locking(source.max(target), section))
        };
        with(|world| {
            world.buckets[target.0].waiters -= 1;
            world.counts.note(Event::Requeue);
        });
        let total = done.map(|(woken, moved)| {
            rouse(&woken);
            woken.len() as u32 + moved
        });
        in_kernel(|costs| costs.syscall / 2);
        total
    }

    fn cpus(&self) -> usize {
        with(|world| world.plan.cpus)
    }

    fn thread(&self) -> usize {
        with(|world| world.me)
    }
}

/// The calling thread's time in nanoseconds, free of charge.
pub fn nanos() -> u64 {
    with(|world| world.now) / NANOSECOND
}

/// The same, at the cost of a reading of the clock.
pub fn clock() -> u64 {
    Simulated.now();
    nanos()
}

pub fn pause() {
    Simulated.pause();
}

/// Counts a latency that began when [`nanos`] gave `start`.
pub fn record_latency(start: u64) {
    let latency = nanos() - start;
    with(|world| world.counts.latencies.record(latency));
}

/// Computes for about this many nanoseconds.
pub fn work(nanos: u64) {
    let mut left = if nanos == 0 {
        0
    } else {
        with(|world| world.about(nanos * NANOSECOND))
    };
    while left > 0 {
        let step = left.min(STRIDE);
        let time = with(|world| world.share_core(step));
        compute(|_| time);
        left -= step;
    }
}

/// Charges for reading the first cache line of `data`.
pub fn read<T>(data: &T) {
    Simulated.access(std::ptr::from_ref(data).addr(), Access::Load);
}

/// Charges for reading and changing it.
pub fn change<T>(data: &T) {
    read(data);
    Simulated.access(std::ptr::from_ref(data).addr(), Access::Store);
}

pub fn happens(percent: u32) -> bool {
    with(|world| world.random.u32(..100) < percent)
}

/// Counts finished operations, which may be none.
pub fn complete(operations: u64) {
    if operations > 0
        && let Some(counts) = with(|world| world.complete(operations))
    {
        process::finish(counts);
    }
}
