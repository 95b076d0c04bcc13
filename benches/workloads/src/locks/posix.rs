//! The C library's counterparts of the rest of the family.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::num::NonZeroUsize;
use std::ptr::NonNull;

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous, munmap};

use super::linkage;
use crate::family::{Barrier, Once, Semaphore};
use crate::mutex::Counter;
use crate::{Error, Pair, ReadWrite};

/// A C object in a zeroed mapping of its own, where it never moves. Those used here own nothing
/// else, so none is destroyed before it is unmapped.
struct Page<T>(NonNull<T>);

// SAFETY: the object is touched only by the C library's thread-safe functions, or under them.
unsafe impl<T> Send for Page<T> {}
// SAFETY: as for `Send`.
unsafe impl<T> Sync for Page<T> {}

impl<T> Page<T> {
    /// `init` returns an error number, or zero.
    fn new(
        what: &'static str,
        sharing: MapFlags,
        init: impl FnOnce(*mut T) -> i32,
    ) -> Result<Self, Error> {
        let failed = |errno: Errno| Error::Create(what, errno.into());
        let size = NonZeroUsize::new(size_of::<T>()).expect("C objects have a size");
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel picks the address.
        let page = Self(
            unsafe { mmap_anonymous(None, size, access, sharing) }
                .map_err(failed)?
                .cast(),
        );
        match init(page.get()) {
            0 => Ok(page),
            errno => Err(failed(Errno::from_raw(errno))),
        }
    }

    #[inline(always)]
    fn get(&self) -> *mut T {
        self.0.as_ptr()
    }
}

impl<T> Drop for Page<T> {
    fn drop(&mut self) {
        // SAFETY: the mapping is this value's, and nothing borrows it any longer.
        let _ = unsafe { munmap(self.0.cast(), size_of::<T>()) };
    }
}

pub(super) struct Sem(Page<libc::sem_t>);

impl Semaphore for Sem {
    fn holding(permits: usize) -> Result<Self, Error> {
        // SAFETY: the page has room for a `sem_t`.
        let init = |sem| match unsafe { linkage::sem_init(sem, 0, permits as u32) } {
            0 => 0,
            _ => Errno::last_raw(),
        };
        Page::new("a sem_t", MapFlags::MAP_PRIVATE, init).map(Self)
    }

    #[inline(always)]
    fn take(&self) {
        // SAFETY: `holding` initialised it. Only a signal makes the call fail.
        while unsafe { linkage::sem_wait(self.0.get()) } != 0 {}
    }

    #[inline(always)]
    fn give(&self) {
        // SAFETY: `holding` initialised it.
        unsafe { linkage::sem_post(self.0.get()) };
    }

    fn permits(&self) -> u64 {
        let mut value = 0;
        // SAFETY: `holding` initialised it, and `value` is writable.
        unsafe { linkage::sem_getvalue(self.0.get(), &mut value) };
        value as u64
    }
}

pub(super) struct PthreadBarrier(Page<libc::pthread_barrier_t>);

impl Barrier for PthreadBarrier {
    fn of(threads: usize) -> Result<Self, Error> {
        // SAFETY: the page has room for a barrier, and null means the default attributes.
        let init =
            |at| unsafe { linkage::pthread_barrier_init(at, std::ptr::null(), threads as u32) };
        Page::new("a pthread barrier", MapFlags::MAP_PRIVATE, init).map(Self)
    }

    #[inline(always)]
    fn meet(&self) -> bool {
        // SAFETY: `of` initialised it.
        unsafe {
            linkage::pthread_barrier_wait(self.0.get()) == libc::PTHREAD_BARRIER_SERIAL_THREAD
        }
    }
}

pub(super) struct PthreadOnce(UnsafeCell<libc::pthread_once_t>);

// SAFETY: only `pthread_once` touches the cell.
unsafe impl Sync for PthreadOnce {}

impl Once for PthreadOnce {
    fn fresh() -> Self {
        Self(UnsafeCell::new(libc::PTHREAD_ONCE_INIT))
    }

    #[inline(always)]
    fn call(&self, body: extern "C" fn()) {
        // SAFETY: the cell is initialised, and the borrow keeps it in place.
        unsafe { libc::pthread_once(self.0.get(), body) };
    }
}

#[repr(C)]
pub(super) struct PthreadRwLock {
    data: Pair,
    lock: UnsafeCell<libc::pthread_rwlock_t>,
}

// SAFETY: only the C library's thread-safe functions touch the cell.
unsafe impl Sync for PthreadRwLock {}

impl Default for PthreadRwLock {
    fn default() -> Self {
        Self {
            data: Pair::default(),
            lock: UnsafeCell::new(libc::PTHREAD_RWLOCK_INITIALIZER),
        }
    }
}

impl PthreadRwLock {
    #[inline(always)]
    fn under<R>(
        &self,
        lock: unsafe fn(*mut libc::pthread_rwlock_t) -> i32,
        f: impl FnOnce(&Pair) -> R,
    ) -> R {
        // SAFETY: the lock is initialised, stays in place and is unlocked by the thread that took it.
        unsafe {
            lock(self.lock.get());
            let result = f(&self.data);
            linkage::pthread_rwlock_unlock(self.lock.get());
            result
        }
    }
}

impl ReadWrite for PthreadRwLock {
    #[inline(always)]
    fn reading<R>(&self, f: impl FnOnce(&Pair) -> R) -> R {
        self.under(linkage::pthread_rwlock_rdlock, f)
    }

    #[inline(always)]
    fn writing<R>(&self, f: impl FnOnce(&Pair) -> R) -> R {
        self.under(linkage::pthread_rwlock_wrlock, f)
    }
}

pub(super) const INHERITING: u8 = 0;
pub(super) const ROBUST_SHARED: u8 = 1;
pub(super) const RECURSIVE: u8 = 2;

/// A counter under a mutex of one of the kinds above.
pub(super) struct Special<const KIND: u8>(Page<(libc::pthread_mutex_t, u64)>);

impl<const KIND: u8> Counter for Special<KIND> {
    fn zero() -> Result<Self, Error> {
        // SAFETY: the attributes are initialised first, and the page has room for the mutex.
        let init = |page: *mut (libc::pthread_mutex_t, u64)| unsafe {
            let mut attributes = MaybeUninit::uninit();
            let at = attributes.as_mut_ptr();
            let errors = [
                libc::pthread_mutexattr_init(at),
                match KIND {
                    INHERITING => {
                        libc::pthread_mutexattr_setprotocol(at, libc::PTHREAD_PRIO_INHERIT)
                    }
                    ROBUST_SHARED => {
                        libc::pthread_mutexattr_setrobust(at, libc::PTHREAD_MUTEX_ROBUST)
                    }
                    _ => libc::pthread_mutexattr_settype(at, libc::PTHREAD_MUTEX_RECURSIVE),
                },
                match KIND {
                    ROBUST_SHARED => {
                        libc::pthread_mutexattr_setpshared(at, libc::PTHREAD_PROCESS_SHARED)
                    }
                    _ => 0,
                },
                linkage::pthread_mutex_init(&raw mut (*page).0, at),
                libc::pthread_mutexattr_destroy(at),
            ];
            errors.into_iter().find(|&errno| errno != 0).unwrap_or(0)
        };
        let sharing = match KIND {
            ROBUST_SHARED => MapFlags::MAP_SHARED,
            _ => MapFlags::MAP_PRIVATE,
        };
        Page::new("a pthread mutex", sharing, init).map(Self)
    }

    #[inline(always)]
    fn locked<R>(&self, f: impl FnOnce(&mut u64) -> R) -> R {
        let (page, depth) = (self.0.get(), if KIND == RECURSIVE { 2 } else { 1 });
        // SAFETY: `zero` initialised the mutex, which is held while the counter is borrowed.
        unsafe {
            let mutex = &raw mut (*page).0;
            for _ in 0..depth {
                assert!(
                    linkage::pthread_mutex_lock(mutex) == 0,
                    "pthread_mutex_lock failed"
                );
            }
            let result = f(&mut (*page).1);
            for _ in 0..depth {
                linkage::pthread_mutex_unlock(mutex);
            }
            result
        }
    }
}
