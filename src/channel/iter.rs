//! A receiver's iterators.

use std::fmt;
use std::iter::FusedIterator;

use super::handles::Receiver;

/// Waits for each item, and ends once the channel is empty and every sender is gone.
pub struct Iter<'a, T>(&'a Receiver<T>);

/// An [`Iter`] that owns its receiver.
pub struct IntoIter<T>(Receiver<T>);

/// Ends once the channel is empty, and never waits for an item.
pub struct TryIter<'a, T>(&'a Receiver<T>);

impl<T> Receiver<T> {
    /// Every item from now on, as by [`recv`](Self::recv).
    pub fn iter(&self) -> Iter<'_, T> {
        Iter(self)
    }

    /// The items that need no wait, as by [`try_recv`](Self::try_recv).
    pub fn try_iter(&self) -> TryIter<'_, T> {
        TryIter(self)
    }
}

macro_rules! iterator {
    ($name:ident $(<$lifetime:lifetime>)?, $next:ident) => {
        impl<T> Iterator for $name<$($lifetime,)? T> {
            type Item = T;

            fn next(&mut self) -> Option<T> {
                self.0.$next().ok()
            }
        }

        impl<T> fmt::Debug for $name<$($lifetime,)? T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}

iterator!(Iter<'_>, recv);
iterator!(IntoIter, recv);
iterator!(TryIter<'_>, try_recv);

impl<T> FusedIterator for Iter<'_, T> {}
impl<T> FusedIterator for IntoIter<T> {}

impl<'a, T> IntoIterator for &'a Receiver<T> {
    type Item = T;
    type IntoIter = Iter<'a, T>;

    fn into_iter(self) -> Iter<'a, T> {
        self.iter()
    }
}

impl<T> IntoIterator for Receiver<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(self) -> IntoIter<T> {
        IntoIter(self)
    }
}
