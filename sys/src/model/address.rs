//! An atomic that can hold an address. loom watches a 32-bit word, which numbers its values.

use std::cell::RefCell;
use std::sync::atomic::Ordering;

use super::sync::AtomicU32;

std::thread_local! {
    /// Every value so far, once each. All of a model's threads run on one real thread.
    static VALUES: RefCell<Vec<usize>> = RefCell::new(vec![0]);
}

fn number(value: usize) -> u32 {
    VALUES.with_borrow_mut(|values| {
        let known = values.iter().position(|&it| it == value);
        known.unwrap_or_else(|| {
            values.push(value);
            values.len() - 1
        }) as u32
    })
}

fn value(number: u32) -> usize {
    VALUES.with_borrow(|values| values[number as usize])
}

/// `core`'s `AtomicUsize`, watched by loom. It must start as zero.
#[derive(Debug)]
pub struct AtomicUsize(AtomicU32);

#[expect(missing_docs, reason = "the methods are those of core's type")]
impl AtomicUsize {
    pub const fn new(initial: usize) -> Self {
        assert!(initial == 0, "the model's AtomicUsize starts as zero");
        Self(AtomicU32::new(0))
    }

    pub fn load(&self, order: Ordering) -> usize {
        value(self.0.load(order))
    }

    pub fn store(&self, new: usize, order: Ordering) {
        self.0.store(number(new), order);
    }

    pub fn compare_exchange(
        &self,
        current: usize,
        new: usize,
        success: Ordering,
        failure: Ordering,
    ) -> Result<usize, usize> {
        let result = (self.0).compare_exchange(number(current), number(new), success, failure);
        result.map(value).map_err(value)
    }
}
