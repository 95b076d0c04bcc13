//! Channels and `Select`: threads and tasks pass a few items round, or meet in pairs.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::{slice, thread};

use futexkit::Cancel;
use futexkit::channel::{self, Receiver, Select, Sender};

use super::Scene;
use crate::executor;
use crate::ledger::Ledger;
use crate::worker::{Call, Form, Worker};

const ITEMS: usize = 4;

/// Both sides of a channel, and a token that is never cancelled.
pub struct Ends<T> {
    pub sender: Sender<T>,
    pub receiver: Receiver<T>,
    never: Cancel,
}

pub fn select_as<R>(form: Form, select: Select<'_, R>) -> Option<R> {
    match form {
        Form::Untimed => Some(select.select()),
        Form::Try => select.try_select().ok(),
        Form::For(timeout) => select.select_timeout(timeout).ok(),
        Form::Until(deadline) => select.select_deadline(deadline).ok(),
    }
}

impl<T> Ends<T> {
    pub fn new((sender, receiver): (Sender<T>, Receiver<T>)) -> Self {
        Self {
            sender,
            receiver,
            never: Cancel::new(),
        }
    }

    /// Receives in a random way.
    fn recv(&self, worker: &mut Worker) -> Option<T> {
        let (way, from) = (worker.rng.u8(..6), &self.receiver);
        worker.attempt(Call::Receive, |form| match (way, form) {
            (0 | 1, _) => executor::run(form, from.recv_async())?.ok(),
            (2, _) => select_as(form, Select::new().recv(from, Result::unwrap)),
            (3, _) => from.recv_cancellable(&self.never, form.deadline()).ok(),
            (_, Form::Untimed) => from.recv().ok(),
            (_, Form::Try) => from.try_recv().ok(),
            (_, Form::For(timeout)) => from.recv_timeout(timeout).ok(),
            (_, Form::Until(deadline)) => from.recv_deadline(deadline).ok(),
        })
    }

    /// Sends in random ways, until one succeeds.
    fn send(&self, item: T, worker: &mut Worker) {
        let mut left = Some(item);
        while let Some(item) = left.take() {
            let way = worker.rng.u8(..6);
            worker.attempt(Call::Send, |form| {
                left = self.send_as(way, form, item);
                left.is_none().then_some(())
            });
        }
    }

    /// Returns the item unless it was sent.
    fn send_as(&self, way: u8, form: Form, item: T) -> Option<T> {
        let to = &self.sender;
        Some(match (way, form) {
            // A future that gave up would drop the item.
            (0 | 1, Form::Untimed) => executor::run(form, to.send_async(item))?.err()?.0,
            (2, _) => {
                let mut item = Some(item);
                select_as(form, Select::new().send(to, &mut item, Result::unwrap));
                item?
            }
            (3, _) => (to
                .send_cancellable(item, &self.never, form.deadline())
                .err()?)
            .into_inner(),
            (_, Form::Untimed) => to.send(item).err()?.into_inner(),
            (_, Form::Try) => to.try_send(item).err()?.into_inner(),
            (_, Form::For(timeout)) => to.send_timeout(item, timeout).err()?.into_inner(),
            (_, Form::Until(deadline)) => to.send_deadline(item, deadline).err()?.into_inner(),
        })
    }
}

/// Boxed, so that an item which is delivered twice has two writers.
pub type Item = Box<Ledger>;

impl Ends<Item> {
    pub fn stocked(self, items: usize) -> Self {
        (0..items).for_each(|_| self.give_back(Item::default()));
        self
    }

    pub fn give_back(&self, item: Item) {
        self.sender.try_send(item).expect("a pool has no room");
    }
}

/// Checks that `pools` have `items` between them, and closes those ledgers.
pub fn settle(pools: &[Ends<Item>], items: usize) -> u64 {
    let all = Vec::from_iter(pools.iter().flat_map(|pool| pool.receiver.try_iter()));
    assert_eq!(all.len(), items, "items were lost or made");
    let close = |mut item: Item| {
        let entries = item.close();
        pools[0].give_back(item);
        entries
    };
    all.into_iter().map(close).sum()
}

/// Receivers wait at the pool, and senders at the pipe.
pub struct Circuit {
    pool: Ends<Item>,
    pipe: Ends<Item>,
}

impl Default for Circuit {
    fn default() -> Self {
        Self {
            pool: Ends::new(channel::unbounded()).stocked(ITEMS),
            pipe: Ends::new(channel::bounded(1)),
        }
    }
}

impl Scene for Circuit {
    fn operate(&self, worker: &mut Worker) {
        let Some(mut item) = self.pool.recv(worker) else {
            return;
        };
        item.write(worker);
        self.pipe.send(item, worker);
        worker.linger();
        let item = self.pipe.receiver.try_recv();
        self.pool
            .send(item.expect("an item that was sent is not there"), worker);
    }

    fn settle(&self) -> u64 {
        assert!(self.pipe.receiver.try_recv().is_err(), "an item was made");
        settle(slice::from_ref(&self.pool), ITEMS)
    }
}

/// Pairs threads up, so that each operation on a channel with no buffer has a partner.
#[derive(Default)]
struct Lobby {
    /// The mark of the worker that looks for a partner, or zero.
    host: AtomicU64,
    /// The marks that were sent, less those that were received.
    balance: AtomicU64,
}

impl Lobby {
    /// Returns whether the caller came first, or `None` if it found nobody.
    fn pair(&self, worker: &Worker) -> Option<bool> {
        let swap = |old, new| self.host.compare_exchange(old, new, Relaxed, Relaxed);
        match swap(0, worker.mark) {
            Ok(_) => {
                thread::yield_now();
                swap(worker.mark, 0).is_err().then_some(true)
            }
            Err(host) => swap(host, 0).is_ok().then_some(false),
        }
    }

    fn sent(&self, mark: u64) {
        self.balance.fetch_add(mark, Relaxed);
    }

    fn received(&self, mark: u64) {
        self.balance.fetch_sub(mark, Relaxed);
    }

    fn settle(&self, channels: &[Ends<u64>]) {
        let balance = self.balance.load(Relaxed);
        assert_eq!(balance, 0, "what was received is not what was sent");
        for it in channels {
            let is_idle = it.sender.try_send(0).is_err() && it.receiver.try_recv().is_err();
            assert!(is_idle, "an idle channel has waiters");
        }
    }
}

pub struct Rendezvous(Lobby, Ends<u64>);

impl Default for Rendezvous {
    fn default() -> Self {
        Self(Lobby::default(), Ends::new(channel::bounded(0)))
    }
}

impl Scene for Rendezvous {
    fn operate(&self, worker: &mut Worker) {
        let Self(lobby, channel) = self;
        match lobby.pair(worker) {
            Some(true) => loop {
                if let Some(mark) = channel.recv(worker) {
                    return lobby.received(mark);
                }
            },
            Some(false) => {
                channel.send(worker.mark, worker);
                lobby.sent(worker.mark);
            }
            None => {}
        }
    }

    fn settle(&self) -> u64 {
        self.0.settle(slice::from_ref(&self.1));
        0
    }
}

/// Selects take an item from any pool, or meet on both sides of two channels with no buffer.
pub struct Selects {
    pools: [Ends<Item>; 2],
    lobby: Lobby,
    meetings: [Ends<u64>; 2],
}

impl Default for Selects {
    fn default() -> Self {
        let pools = [channel::bounded(ITEMS), channel::unbounded()];
        Self {
            pools: pools.map(|it| Ends::new(it).stocked(ITEMS / 2)),
            lobby: Lobby::default(),
            meetings: [0, 0].map(channel::bounded).map(Ends::new),
        }
    }
}

impl Selects {
    fn borrow(&self, worker: &mut Worker) {
        let [a, b] = &self.pools;
        let select = Select::new()
            .recv(&a.receiver, Result::unwrap)
            .recv(&b.receiver, Result::unwrap)
            .cancelled(&a.never, || panic!("a token cancelled itself"));
        if let Some(mut item) = worker.attempt(Call::Select, |form| select_as(form, select)) {
            item.write(worker);
            self.pools[worker.rng.usize(..2)].send(item, worker);
        }
    }

    /// Returns whether it has sent or received.
    fn meet(&self, worker: &mut Worker) -> bool {
        let mark = worker.mark;
        let mut copies = [Some(mark); 2];
        let mut select = Select::new();
        for (channel, copy) in self.meetings.iter().zip(&mut copies) {
            select = select
                .send(&channel.sender, copy, |_| None)
                .recv(&channel.receiver, Result::ok);
        }
        let result = worker.attempt(Call::Select, |form| select_as(form, select));
        let gone = copies.iter().filter(|it| it.is_none()).count();
        assert_eq!(
            gone,
            usize::from(result == Some(None)),
            "a select lost an item"
        );
        match result {
            Some(Some(other)) => self.lobby.received(other),
            Some(None) => self.lobby.sent(mark),
            None => return false,
        }
        true
    }
}

impl Scene for Selects {
    fn operate(&self, worker: &mut Worker) {
        if worker.one_in(2) {
            self.borrow(worker);
        } else if self.lobby.pair(worker).is_some() {
            while !self.meet(worker) {}
        }
    }

    fn settle(&self) -> u64 {
        self.lobby.settle(&self.meetings);
        settle(&self.pools, ITEMS)
    }
}
