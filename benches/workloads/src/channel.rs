//! The channel workloads: a stream of items, and requests that each wait for their reply.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use crate::erased::{Job, Queue};
use crate::family::repeat;
use crate::harness::{Aligned, Stop, race};
use crate::probe::{Probe, probed};
use crate::{Error, Plan, Sample};

/// Senders pause while about this many items are unread. Trades the memory of a long run through
/// an unbounded channel against leaving a short one undisturbed.
const MOST_UNREAD: i64 = 1 << 23;

/// Items between a thread's reports of its progress. Trades shared writes against precision.
const BATCH: u64 = 1 << 14;

/// What passes through channels.
#[derive(Clone, Copy, Debug)]
pub struct Traffic {
    /// How many send.
    pub senders: usize,
    /// How many receive.
    pub receivers: usize,
    /// `None` is unbounded.
    pub capacity: Option<usize>,
    /// Whether the only sender waits for each item to come back through a second channel.
    pub replies: bool,
    /// How long a sending thread sleeps before each item.
    pub pause: Duration,
    /// Further threads that only compute.
    pub busy: usize,
}

/// A kind of channel for threads.
pub(crate) trait Channel: 'static {
    /// Whether it has [`share`](Self::share).
    const MANY_RECEIVERS: bool = false;
    type Sender<T: Send + 'static>: Clone + Send + Sync;
    type Receiver<T: Send + 'static>: Send;
    fn open<T: Send + 'static>(capacity: Option<usize>) -> (Self::Sender<T>, Self::Receiver<T>);
    fn share<T: Send + 'static>(_: &Self::Receiver<T>) -> Self::Receiver<T> {
        unreachable!("cells with several receivers are refused")
    }
    /// An item that is refused shows in the check as lost.
    fn send<T: Send + 'static>(sender: &Self::Sender<T>, item: T);
    /// `None` once the channel is empty and has no sender.
    fn receive<T: Send + 'static>(receiver: &Self::Receiver<T>) -> Option<T>;
}

/// The items that one side has seen.
#[derive(Default)]
pub(crate) struct Tally {
    pub count: u64,
    /// Of the items' hashes, so that a repeated item does not hide a lost one.
    sum: u64,
}

impl Tally {
    /// Counts and returns an item that is unlike any other of this or another sender.
    #[inline(always)]
    pub fn issue(&mut self, sender: usize) -> u64 {
        let item = (sender as u64) << 48 | self.count;
        self.add(item);
        item
    }

    #[inline(always)]
    pub fn add(&mut self, item: u64) {
        let hash = item.wrapping_mul(0x9E37_79B9_7F4A_7C15);
        self.sum = self.sum.wrapping_add(hash ^ (hash >> 29));
        self.count += 1;
    }
}

/// The checksums of all that was sent and all that arrived.
#[derive(Default)]
pub(crate) struct Ledger {
    sent: AtomicU64,
    arrived: AtomicU64,
}

impl Ledger {
    pub fn sent(&self, tally: &Tally) -> u64 {
        self.sent.fetch_add(tally.sum, Relaxed);
        tally.count
    }

    pub fn arrived(&self, tally: &Tally) -> u64 {
        self.arrived.fetch_add(tally.sum, Relaxed);
        tally.count
    }

    /// Checks that each item arrived once, and leaves only the receivers' operations in `sample`.
    pub fn check(&self, senders: usize, mut sample: Sample) -> Result<Sample, Error> {
        let sent = sample.thread_operations.drain(..senders).sum();
        Error::unless_equal("items", sent, sample.operations())?;
        let (sent, arrived) = (self.sent.load(Relaxed), self.arrived.load(Relaxed));
        Error::unless_equal("as the items' checksum", sent, arrived)?;
        Ok(sample)
    }
}

/// Ends of channels for threads to take, so that each is dropped when its thread is done.
struct Ends<T>(Mutex<Vec<T>>);

impl<T> Ends<T> {
    fn new(count: usize, first: T, share: fn(&T) -> T) -> Self {
        let mut ends: Vec<T> = (1..count).map(|_| share(&first)).collect();
        ends.push(first);
        Self(Mutex::new(ends))
    }

    fn one(end: T) -> Self {
        Self(Mutex::new(vec![end]))
    }

    fn take(&self) -> T {
        let end = self.0.lock().expect("no workload panics").pop();
        end.expect("each thread has one")
    }
}

pub(crate) fn run<C: Channel>(load: &Traffic, plan: &Plan) -> Result<Sample, Error> {
    if load.receivers > 1 && !C::MANY_RECEIVERS {
        Err(Error::Unsupported)
    } else if load.replies {
        probed!(plan, ask::<C>(*load, plan))
    } else {
        probed!(plan, stream::<C>(*load, plan))
    }
}

fn stream<C: Channel, P: Probe>(load: Traffic, plan: &Plan) -> Result<Sample, Error> {
    let (sender, receiver) = C::open::<(u64, P::Stamp)>(load.capacity);
    let senders = Ends::new(load.senders, sender, Clone::clone);
    let receivers = Ends::new(load.receivers, receiver, C::share);
    let (ledger, unread) = (Arc::new(Ledger::default()), Aligned(AtomicI64::new(0)));
    let shared = ledger.clone();
    let body = move |index: usize, stop: &Stop, probe: &mut P| {
        let (mut tally, Aligned(unread)) = (Tally::default(), &unread);
        if index < load.senders {
            let sender = senders.take();
            repeat(stop, || {
                if !load.pause.is_zero() {
                    thread::sleep(load.pause);
                }
                C::send(&sender, (tally.issue(index), P::stamp()));
                if tally.count % BATCH == 0 {
                    unread.fetch_add(BATCH as i64, Relaxed);
                    while unread.load(Relaxed) > MOST_UNREAD && !stop.requested() {
                        thread::sleep(Duration::from_millis(1));
                    }
                }
            });
            return shared.sent(&tally);
        }
        let receiver = receivers.take();
        while let Some((item, offered)) = C::receive(&receiver) {
            probe.record(offered);
            tally.add(item);
            if tally.count % BATCH == 0 {
                unread.fetch_sub(BATCH as i64, Relaxed);
            }
        }
        shared.arrived(&tally)
    };
    let threads = load.senders + load.receivers;
    let sample = race::<P>(plan, threads, load.busy, Arc::new(body))?;
    ledger.check(load.senders, sample)
}

fn ask<C: Channel, P: Probe>(load: Traffic, plan: &Plan) -> Result<Sample, Error> {
    let [requests, replies] = [(); 2].map(|()| C::open::<u64>(load.capacity));
    let ends = [(requests.0, replies.1), (replies.0, requests.1)].map(Ends::one);
    let ledger = Arc::new(Ledger::default());
    let shared = ledger.clone();
    let body = move |index: usize, stop: &Stop, probe: &mut P| {
        let (sender, receiver) = ends[index].take();
        let (mut sent, mut arrived) = (Tally::default(), Tally::default());
        if index == 1 {
            while let Some(item) = C::receive(&receiver) {
                C::send(&sender, item);
                arrived.count += 1;
            }
            return arrived.count;
        }
        repeat(stop, || {
            let asked = P::stamp();
            C::send(&sender, sent.issue(index));
            if let Some(item) = C::receive(&receiver) {
                arrived.add(item);
            }
            probe.record(asked);
        });
        shared.arrived(&arrived);
        shared.sent(&sent)
    };
    ledger.check(1, race::<P>(plan, 2, load.busy, Arc::new(body))?)
}

/// An unbounded channel as a server's queue. `None` closes it, and each taker passes that on.
#[repr(align(128))]
struct Pipe<C: Channel>(C::Sender<Option<Job>>, C::Receiver<Option<Job>>);

pub(crate) fn queue<C: Channel<Receiver<Option<Job>>: Sync>>() -> Box<dyn Queue> {
    let (sender, receiver) = C::open(None);
    Box::new(Pipe::<C>(sender, receiver))
}

impl<C: Channel<Receiver<Option<Job>>: Sync>> Queue for Pipe<C> {
    fn put(&self, job: Job) {
        C::send(&self.0, Some(job));
    }

    fn take(&self) -> Option<Job> {
        let job = C::receive(&self.1).flatten();
        if job.is_none() {
            self.close();
        }
        job
    }

    fn close(&self) {
        C::send(&self.0, None);
    }
}
