//! The scripts. The values in them are predictions, which the tests hold against
//! a real trace.

use std::sync::OnceLock;

use anyhow::{Context, Result, ensure};
use futexkit::lock_api::{self, RawMutex};
use futexkit::{Bit31Mutex, Condvar, Mutex, QueueMutex, park};

use super::actor::{Actor, Cues};
use super::narrator::Narrator;

const HELD: u32 = 1 << 31;

/// An actor's two steps: lock, then unlock.
fn hold<R: RawMutex>(mutex: &lock_api::Mutex<R, ()>, cues: &Cues) {
    let _held = mutex.lock();
    cues.wait();
}

/// The last step of each mutex's scene.
fn last_unlock(tell: &mut Narrator, owner: &Actor) -> Result<()> {
    tell.step(&format!("{} unlocks. Nobody waits.", owner.name), &[])?;
    owner.cue().until_exited()
}

/// `owner` unlocks, and `next` ends up holding the lock.
fn pass_on(owner: &Actor, next: &Actor) -> Result<()> {
    owner.cue().until_exited()?;
    next.until_idle().map(drop)
}

pub fn bit31(tell: &mut Narrator) -> Result<()> {
    static LOCK: Bit31Mutex<()> = Bit31Mutex::new(());
    let a = tell.actor("A", |cues| hold(&LOCK, cues))?;
    let b = tell.actor("B", |cues| hold(&LOCK, cues))?;
    let word = tell.word("lock", &LOCK)?;

    tell.step("main locks by setting bit 31.", &[])?;
    let held = LOCK.lock();

    let story = "A counts itself and sleeps on 0x80000001: held, one waiter.";
    tell.step(story, &[word.wait("A", HELD + 1)])?;
    a.cue().until_asleep()?;

    let story = "B does the same, on 0x80000002: held, two waiters.";
    tell.step(story, &[word.wait("B", HELD + 2)])?;
    b.cue().until_asleep()?;

    let story = "main unlocks. That leaves 2, not 0, so it wakes a thread. A takes the lock.";
    tell.step(story, &[word.wake("main")])?;
    drop(held);
    a.until_idle()?;

    let story = "A unlocks, which leaves 1. B takes the lock.";
    tell.step(story, &[word.wake("A")])?;
    pass_on(&a, &b)?;

    last_unlock(tell, &b)
}

pub fn two_phase(tell: &mut Narrator) -> Result<()> {
    /// Held, the next unlock is slow and must wake, first fork generation.
    const CONTENDED: u32 = 0x21ff;
    const WAITER: u32 = 1 << 19;
    const WAITER_MASK: u32 = 1;
    static LOCK: Mutex<()> = Mutex::new(());
    let a = tell.actor("A", |cues| hold(&LOCK, cues))?;
    let b = tell.actor("B", |cues| hold(&LOCK, cues))?;
    let word = tell.word("lock", &LOCK)?;

    tell.step("main locks by setting bit 7.", &[])?;
    let held = LOCK.lock();

    let story = "A spins, if that can pay, and gives up. It sleeps on 0x821ff:\n\
                 held, the next unlock must wake, one waiter.";
    tell.step(
        story,
        &[word.wait_bitset("A", CONTENDED + WAITER, WAITER_MASK)],
    )?;
    a.cue().until_asleep()?;

    let story = "B does the same, on 0x1021ff: two waiters.";
    tell.step(
        story,
        &[word.wait_bitset("B", CONTENDED + 2 * WAITER, WAITER_MASK)],
    )?;
    b.cue().until_asleep()?;

    let story = "main unlocks, which frees the lock and wakes A. A running thread could barge now.\n\
                 None does, so A takes the lock, and asks for a wake on B's behalf.";
    tell.step(story, &[word.wake_bitset("main", WAITER_MASK)])?;
    drop(held);
    a.until_idle()?;

    let story = "A unlocks and wakes B, who takes the lock.";
    tell.step(story, &[word.wake_bitset("A", WAITER_MASK)])?;
    pass_on(&a, &b)?;

    last_unlock(tell, &b)
}

pub fn queue(tell: &mut Narrator) -> Result<()> {
    static LOCK: QueueMutex<()> = QueueMutex::new(());
    static HANDLE: OnceLock<park::Handle> = OnceLock::new();
    let a = tell.actor("A", |cues| hold(&LOCK, cues))?;
    let b = tell.actor("B", |cues| hold(&LOCK, cues))?;
    let c = tell.actor("C", |cues| {
        HANDLE.get_or_init(park::current);
        park::setpark();
        cues.wait();
        park::park();
        cues.wait();
        park::park();
    })?;
    tell.word("guard", &LOCK)?;

    tell.step("main locks by setting the flag.", &[])?;
    let held = LOCK.lock();

    let story = "A joins the queue and parks on a word on its own stack; 2 means asleep.";
    let a_word = tell.parks(&a, "A", story)?;
    let b_word = tell.parks(&b, "B", "B queues behind A.")?;

    let story = "main unlocks, which hands the lock to A. Its try_lock straight after fails.";
    tell.step(story, &[a_word.wake("main")])?;
    drop(held);
    ensure!(LOCK.try_lock().is_none(), "main overtook the queue");
    a.until_idle()?;

    tell.step("A hands the lock to B.", &[b_word.wake("A")])?;
    pass_on(&a, &b)?;
    last_unlock(tell, &b)?;

    let story = "C calls setpark, main unparks it, and only then C parks: it returns at once.";
    tell.step(story, &[])?;
    c.cue().until_idle()?;
    let handle = HANDLE.get().context("C left no handle")?;
    ensure!(handle.unpark(), "an unpark after setpark was refused");
    c.cue().until_idle()?;

    let c_word = tell.parks(&c, "C", "C parks again, and this time sleeps.")?;

    tell.step("main unparks C.", &[c_word.wake("main")])?;
    ensure!(handle.unpark(), "the unpark of a sleeper was refused");
    c.until_exited()
}

pub fn condvar(tell: &mut Narrator) -> Result<()> {
    static LOCK: Bit31Mutex<()> = Bit31Mutex::new(());
    static OTHER: Bit31Mutex<()> = Bit31Mutex::new(());
    static CHANGED: Condvar = Condvar::new();
    fn wait(mutex: &Bit31Mutex<()>, cues: &Cues) {
        let mut held = mutex.lock();
        CHANGED.wait(&mut held);
        cues.wait();
    }
    let a = tell.actor("A", |cues| wait(&LOCK, cues))?;
    let b = tell.actor("B", |cues| wait(&LOCK, cues))?;
    let c = tell.actor("C", |cues| wait(&OTHER, cues))?;
    tell.word("mutex", &LOCK)?;
    tell.word("condvar", &CHANGED)?;

    let story = "A locks a Bit31Mutex and waits: it joins the queue, unlocks,\n\
                 and parks on a word on its own stack; 2 means asleep.";
    let a_word = tell.parks(&a, "A", story)?;
    let b_word = tell.parks(&b, "B", "B waits behind A.")?;
    let story = "C waits behind B. It has a mutex of its own, so the two will not race for one.";
    let c_word = tell.parks(&c, "C", story)?;

    let story = "notify_one wakes A, who has waited longest. A locks the mutex and unlocks it.";
    tell.step(story, &[a_word.wake("main")])?;
    ensure!(CHANGED.notify_one(), "notify_one found no waiter");
    a.until_idle()?.cue().until_exited()?;

    let story = "notify_all wakes B and then C itself, so neither depends on the other to run.\n\
                 Each locks its mutex, and its wait returns.";
    tell.step(story, &[b_word.wake("main"), c_word.wake("main")])?;
    ensure!(CHANGED.notify_all() == 2, "notify_all miscounted");
    b.until_idle()?;
    c.until_idle()?;

    last_unlock(tell, &b)?;
    last_unlock(tell, &c)
}

pub fn uncontended(tell: &mut Narrator) -> Result<()> {
    const TIMES: u32 = 1_000_000;
    fn pairs<R: RawMutex>(tell: &mut Narrator, name: &str) -> Result<()> {
        let mutex = lock_api::Mutex::<R, ()>::new(());
        tell.step(&format!("{TIMES} lock/unlock pairs on one {name}."), &[])?;
        tell.word(name, &mutex)?;
        (0..TIMES).for_each(|_| drop(std::hint::black_box(&mutex).lock()));
        Ok(())
    }
    pairs::<futexkit::raw::TwoPhase>(tell, "Mutex")?;
    pairs::<futexkit::raw::Bit31>(tell, "Bit31Mutex")?;
    pairs::<futexkit::raw::Queue>(tell, "QueueMutex")?;
    pairs::<futexkit::raw::Asymmetric>(tell, "AsymmetricMutex")?;

    let condvar = Condvar::new();
    let story = format!("{TIMES} calls each of notify_one and notify_all, with nobody waiting.");
    tell.step(&story, &[])?;
    tell.word("Condvar", &condvar)?;
    for _ in 0..TIMES {
        let condvar = std::hint::black_box(&condvar);
        let woke = condvar.notify_one() || condvar.notify_all() > 0;
        ensure!(!woke, "a notification found a waiter");
    }
    Ok(())
}
