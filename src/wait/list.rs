//! The intrusive list under `WaitQueue` and `PiCondvar`. It has no lock, and owns no node.

use std::{iter, ptr};

use futexkit_sys::os::sync::Cell;

/// A node, which lives on a waiter's stack or in its pinned future.
pub(crate) trait Linked: Sized {
    fn links(&self) -> &Links<Self>;
}

/// Ring links in a [`List`]. In a [`Chain`], only `next` is used.
pub(crate) struct Links<N> {
    next: Cell<*const N>,
    previous: Cell<*const N>,
}

impl<N> Links<N> {
    pub(crate) fn new() -> Self {
        Self {
            next: Cell::new(ptr::null()),
            previous: Cell::new(ptr::null()),
        }
    }
}

/// What [`List::take`] does with one node.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pick {
    Take,
    /// Take it and stop.
    Last,
    Skip,
    /// Skip it and all behind it.
    Stop,
}

/// Where [`List::take`] begins.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum End {
    Front,
    Back,
}

/// A ring of nodes, which are alive and whose links only this value uses.
pub(crate) struct List<N> {
    len: u32,
    /// Null if there is none.
    head: *const N,
}

impl<N: Linked> List<N> {
    pub(crate) const EMPTY: Self = Self {
        len: 0,
        head: ptr::null(),
    };

    /// # Safety
    ///
    /// They are the last [`parts`](Self::parts) of a list that is used no more, and the caller holds
    /// the guard that keeps its nodes alive for as long as it uses the result.
    pub(crate) unsafe fn from_parts(len: u32, head: *const N) -> Self {
        Self { len, head }
    }

    /// What a queue stores as it drops its guard.
    pub(crate) fn parts(&self) -> (u32, *const N) {
        (self.len, self.head)
    }

    pub(crate) fn len(&self) -> u32 {
        self.len
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &N> {
        // SAFETY: a list's nodes are alive.
        unsafe { follow(self.head) }.take(self.len as usize)
    }

    fn backwards(&self) -> impl Iterator<Item = &N> {
        // SAFETY: a list's nodes are alive.
        let previous = |node: &&N| unsafe { node.links().previous.get().as_ref() };
        let last = self.iter().next().as_ref().and_then(previous);
        iter::successors(last, previous).take(self.len as usize)
    }

    /// How many are ahead of a place, in a list whose order `is_ahead` respects. It searches from
    /// both ends, since a waiter mostly belongs near one of them.
    pub(crate) fn rank(&self, is_ahead: impl Fn(&N) -> bool) -> u32 {
        let ends = self.backwards().zip(self.iter()).zip(0..);
        let mut found = ends.filter_map(|((back, front), steps)| match is_ahead(back) {
            true => Some(self.len - steps),
            false => (!is_ahead(front)).then_some(steps),
        });
        found.next().unwrap_or(0)
    }

    /// Puts `node` behind at most `ahead` others.
    ///
    /// # Safety
    ///
    /// `node` is in no list. It is neither moved nor freed while it is in this one, or in a [`Chain`].
    pub(crate) unsafe fn insert(&mut self, ahead: u32, node: &N) {
        let (ahead, links) = (ahead.min(self.len), node.links());
        // In a ring, the place behind all nodes is the one before the first.
        let next = match self.len - ahead {
            0 => self.iter().next(),
            behind if behind < ahead => self.backwards().nth(behind as usize - 1),
            _ => self.iter().nth(ahead as usize),
        };
        if let Some(next) = next {
            let previous = next.links().previous.replace(node);
            links.next.set(next);
            links.previous.set(previous);
            // SAFETY: a list's nodes are alive.
            unsafe { (*previous).links().next.set(node) };
        } else {
            links.next.set(node);
            links.previous.set(node);
        }
        if ahead == 0 {
            self.head = node;
        }
        self.len += 1;
    }

    /// # Safety
    ///
    /// `node` is in this list.
    pub(crate) unsafe fn remove(&mut self, node: &N) {
        let (previous, next) = (node.links().previous.get(), node.links().next.get());
        // SAFETY: `node` is in the list, so its neighbours are.
        unsafe {
            (*previous).links().next.set(next);
            (*next).links().previous.set(previous);
        }
        self.len -= 1;
        if self.len == 0 {
            self.head = ptr::null();
        } else if ptr::eq(self.head, node) {
            self.head = next;
        }
    }

    /// Offers each node to `pick`, and removes those that it takes.
    #[inline]
    pub(crate) fn take(&mut self, from: End, mut pick: impl FnMut(&N) -> Pick) -> Chain<N> {
        let step = |node: &N| match from {
            End::Front => node.links().next.get(),
            End::Back => node.links().previous.get(),
        };
        let mut cursor = match from {
            End::Front => self.head,
            End::Back => self.iter().next().map_or(ptr::null(), step),
        };
        let (mut taken, mut tail) = (Chain::EMPTY, ptr::null::<N>());
        // SAFETY: the cursor is in the list, and the nodes of a list or a chain are alive.
        unsafe {
            for _ in 0..self.len {
                let (this, node) = (cursor, &*cursor);
                cursor = step(node);
                let choice = pick(node);
                if let Pick::Take | Pick::Last = choice {
                    self.remove(node);
                    node.links().next.set(ptr::null());
                    match tail.as_ref() {
                        Some(last) => last.links().next.set(this),
                        None => taken.first = this,
                    }
                    tail = this;
                }
                if let Pick::Last | Pick::Stop = choice {
                    break;
                }
            }
        }
        taken
    }
}

/// Nodes that have been taken out of a list. Each is alive until it is popped.
pub(crate) struct Chain<N> {
    first: *const N,
}

impl<N: Linked> Chain<N> {
    pub(crate) const EMPTY: Self = Self { first: ptr::null() };

    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_null()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &N> {
        // SAFETY: a chain's nodes are alive.
        unsafe { follow(self.first) }
    }

    pub(crate) fn and(self, other: Self) -> Self {
        match self.iter().last() {
            Some(last) => last.links().next.set(other.first),
            None => return other,
        }
        self
    }

    /// Not a reference, since the caller goes on to let the node's owner free it.
    pub(crate) fn pop(&mut self) -> Option<*const N> {
        let next = self.iter().next()?.links().next.get();
        Some(std::mem::replace(&mut self.first, next))
    }
}

/// Follows `next` from `first`, which may be null.
///
/// # Safety
///
/// Each node that is asked for is alive for `'a`.
unsafe fn follow<'a, N: Linked + 'a>(first: *const N) -> impl Iterator<Item = &'a N> {
    let mut last: Option<&N> = None;
    iter::from_fn(move || {
        // SAFETY: the caller's promise.
        let node = unsafe { last.map_or(first, |last| last.links().next.get()).as_ref() }?;
        Some(*last.insert(node))
    })
}
