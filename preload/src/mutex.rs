//! `pthread_mutex_t` stays glibc's, unless `own` has it. A thread that finds it held tries again for a
//! while before it joins glibc's sleepers. To the mutex, that is a thread that comes a little later.
//!
//! The functions take what their pthread namesakes take, and are as unsafe.

use std::ffi::c_int;
use std::mem::offset_of;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU32};

use futexkit::futex::Deadline;
use futexkit::internal;
use futexkit_sys::os;
use futexkit_wire::Kind;
use libc::{EBUSY, pthread_mutex_t, pthread_mutexattr_t, timespec};

use crate::call::{BLOCK, Call, Form};
use crate::observe::{self, Caller};
use crate::watch::{self, Patience, Stamp, calls};
use crate::{glibc, mode, own};

pub(crate) const RECURSIVE: i32 = 1;
pub(crate) const ERROR_CHECKING: i32 = 2;
pub(crate) const TYPE: i32 = 3;
/// Robust, priority-inheriting, priority-ceiling and process-shared. These go straight to glibc.
pub(crate) const SPECIAL: i32 = 16 | 32 | 64 | 128;

/// In `lock`: a thread may be asleep.
const CONTENDED: u32 = 2;

/// As in glibc's <bits/struct_mutex.h>. Relaxed: the fields are hints, or read by their owner.
#[derive(Debug)]
#[repr(C)]
pub(crate) struct Mutex {
    pub(crate) lock: AtomicU32,
    count: AtomicU32,
    pub(crate) owner: AtomicI32,
    users: AtomicU32,
    pub(crate) kind: AtomicI32,
    rest: [AtomicU32; 3],
    /// In a list that only robust mutexes are on.
    pub(crate) stamp: Stamp,
}

const _: () = assert!(offset_of!(Mutex, stamp) == Stamp::OFFSET);
const _: () = assert!(size_of::<Mutex>() <= size_of::<pthread_mutex_t>());

/// The ID that glibc records as an owner. A thread's CPU clock encodes it, and reading that is no
/// system call.
pub(crate) fn this_thread() -> i32 {
    let mut clock = 0;
    // SAFETY: the thread is alive, and `clock` is writable.
    unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) };
    !(clock >> 3)
}

impl Mutex {
    #[inline]
    pub(crate) unsafe fn at<'a>(mutex: *mut pthread_mutex_t) -> &'a Self {
        // SAFETY: the caller passes a mutex, and any bytes are a `Mutex`.
        unsafe { &*mutex.cast() }
    }

    #[inline]
    pub(crate) fn as_ptr(&self) -> *mut pthread_mutex_t {
        ptr::from_ref(self).cast_mut().cast()
    }

    #[inline]
    pub(crate) fn is_special(&self) -> bool {
        self.kind.load(Relaxed) & SPECIAL != 0
    }

    #[inline]
    pub(crate) fn checks_owner(&self) -> bool {
        matches!(self.kind.load(Relaxed) & TYPE, RECURSIVE | ERROR_CHECKING)
    }

    fn is_mine(&self) -> bool {
        self.owner.load(Relaxed) == this_thread()
    }

    /// A robust mutex keeps a dead owner in `owner`, and another kind its ceiling in `lock`.
    fn is_held(&self) -> bool {
        self.owner.load(Relaxed) != 0 && self.lock.load(Relaxed) & libc::FUTEX_TID_MASK != 0
    }

    /// Whether an unlock by this thread would let it go.
    pub(crate) fn unlock_releases(&self) -> bool {
        !self.checks_owner() || self.is_mine() && self.count.load(Relaxed) <= 1
    }

    #[inline]
    fn try_lock(&self) -> bool {
        // SAFETY: it is a mutex.
        self.lock.load(Relaxed) == 0 && unsafe { glibc::pthread_mutex_trylock(self.as_ptr()) } == 0
    }

    fn spin(&self, deadline: Option<Deadline>) -> bool {
        let has_sleepers = self.lock.load(Relaxed) == CONTENDED;
        let spin = || {
            if has_sleepers {
                internal::take_turns(deadline);
            }
            internal::spin_for_lock(deadline, || self.try_lock())
        };
        mode::waits_awake() && !(self.checks_owner() && self.is_mine()) && os::keeping_errno(spin)
    }

    /// `wait` is for when it is held.
    fn acquire(&self, caller: Caller, patience: Patience, wait: impl FnOnce() -> c_int) -> c_int {
        if !mode::is_watched() || self.checks_owner() && self.is_mine() {
            return if self.try_lock() { 0 } else { wait() };
        }
        let take_by = |deadline: Option<Deadline>| {
            let Some(time) = deadline.map(|deadline| deadline.time()) else {
                return self.try_lock();
            };
            let (tv_sec, tv_nsec) = (time.as_secs().cast_signed(), time.subsec_nanos().into());
            let (clock, time) = (libc::CLOCK_MONOTONIC, timespec { tv_sec, tv_nsec });
            // SAFETY: it is a mutex.
            unsafe { glibc::pthread_mutex_clocklock(self.as_ptr(), clock, &time) == 0 }
        };
        watch::acquire(&self.stamp, caller, patience, take_by, wait)
    }
}

fn observed(status: c_int) -> c_int {
    if status == 0 {
        observe::mutex_locked();
    }
    status
}

/// Returns `BLOCK` if glibc has to do the rest and nothing is observed.
pub(crate) fn lock(call: &Call) -> c_int {
    // SAFETY: the program passes a mutex.
    let mutex = unsafe { Mutex::at(call.object.cast()) };
    if mutex.is_special() {
        return calls::taking(Kind::Mutex, call.object, call.caller, || {
            calls::show_deadline(call.is_timed());
            call.pass_on()
        });
    }
    if let Some(own) = own::Mutex::of(mutex) {
        return observed(own.lock_for(call));
    }
    let Ok(deadline) = call.deadline() else {
        // glibc refuses a bad clock at once, and a bad time only if the mutex is held.
        let taken = |_| true;
        return match call.pass_on() {
            0 if mode::is_watched() => observed(watch::acquire(
                &mutex.stamp,
                call.caller,
                Patience::None,
                taken,
                || 0,
            )),
            status => observed(status),
        };
    };
    if !mode::is_observed() && !mode::is_watched() {
        let is_taken = call.form != Form::Untimed && mutex.try_lock() || mutex.spin(deadline);
        return if is_taken { 0 } else { BLOCK };
    }
    let patience = deadline.map_or(Patience::Endless, |_| Patience::Limited);
    let wait = || {
        if mutex.spin(deadline) {
            0
        } else {
            call.pass_on()
        }
    };
    observed(mutex.acquire(call.caller, patience, wait))
}

/// Takes a mutex that is not special back, at the end of a wait.
#[inline]
pub(crate) fn relock(mutex: &Mutex, caller: Caller) -> c_int {
    if let Some(own) = own::Mutex::of(mutex) {
        return own.lock(caller);
    }
    mutex.acquire(caller, Patience::Endless, || match mutex.spin(None) {
        true => 0,
        // SAFETY: it is a mutex.
        false => unsafe { glibc::pthread_mutex_lock(mutex.as_ptr()) },
    })
}

pub(crate) unsafe extern "C" fn trylock(mutex: *mut pthread_mutex_t, caller: Caller) -> c_int {
    // SAFETY: the caller passes a mutex.
    let (this, in_glibc) = unsafe { (Mutex::at(mutex), || glibc::pthread_mutex_trylock(mutex)) };
    if this.is_special() {
        return calls::taking(Kind::Mutex, mutex, caller, in_glibc);
    }
    observed(match own::Mutex::of(this) {
        Some(own) => own.trylock(caller),
        None if this.checks_owner() && this.is_mine() => in_glibc(),
        None => this.acquire(caller, Patience::None, || EBUSY),
    })
}

/// Tells the watcher that glibc is about to unlock it.
pub(crate) fn releasing(mutex: &Mutex) {
    if mutex.is_special() && mode::is_checked() {
        calls::unlocking(mutex.as_ptr().addr());
    } else if !mutex.is_special() && mode::is_watched() && mutex.unlock_releases() {
        watch::releasing(&mutex.stamp);
    }
}

pub(crate) unsafe extern "C" fn unlock(mutex: *mut pthread_mutex_t) -> c_int {
    // SAFETY: the caller passes a mutex. No reference to it is kept, as its next owner may free it.
    unsafe {
        if own::is_own(mutex) {
            return own::unlock(mutex);
        }
        releasing(Mutex::at(mutex));
        glibc::pthread_mutex_unlock(mutex)
    }
}

/// Whatever is at this address next is another lock.
fn end_identity(mutex: &Mutex) {
    if mode::is_watched() {
        watch::ended(&mutex.stamp);
    }
}

/// A new mutex of glibc's is a new one of ours too.
pub(crate) unsafe extern "C" fn init(
    mutex: *mut pthread_mutex_t,
    attributes: *const pthread_mutexattr_t,
) -> c_int {
    // SAFETY: the caller passes room for a mutex, and attributes or null.
    unsafe {
        end_identity(Mutex::at(mutex));
        glibc::pthread_mutex_init(mutex, attributes)
    }
}

pub(crate) unsafe extern "C" fn destroy(mutex: *mut pthread_mutex_t, caller: Caller) -> c_int {
    // SAFETY: the caller passes a mutex.
    unsafe {
        let this = Mutex::at(mutex);
        let is_free = own::Mutex::of(this).map(own::Mutex::retire);
        if mode::is_checked() {
            let is_held = is_free.map_or_else(|| this.is_held(), |is_free| !is_free);
            watch::destroy::mutex(mutex.addr(), caller, is_held);
        }
        if is_free == Some(false) {
            return EBUSY;
        }
        let status = glibc::pthread_mutex_destroy(mutex);
        if status == 0 {
            end_identity(this);
        }
        status
    }
}
