//! The reader-writer lock. Models also assert that they reach the bits that they are
//! there for.

#[expect(dead_code, reason = "only the bits are of use here")]
#[path = "../../src/rwlock/state.rs"]
mod state;

use std::sync::Arc;

use futexkit::{RwLock, RwLockUpgradableReadGuard as Upgradable, RwLockWriteGuard as Write};
use futexkit_sys::os::{Model, Question, Report, futex_calls, settle};

use self::state::{
    CLOSED, FAIR, READER, READERS, READERS_TURN, STARVING, State, UPGRADABLE, WAKE_READERS,
    WAKE_WRITER, WRITER, WRITERS_TURN,
};
use crate::support::{Data, Doomed, GRACE, LONG, assert_reached, spawn};

type Lock = RwLock<Data>;
/// What one thread does. Returns how often it added one to the data.
type Actor = fn(&Lock) -> u32;
/// An actor that starts the others, by its second argument, while it holds the lock.
type Holder = fn(&Lock, &mut dyn FnMut()) -> u32;

const TWO: Model = Model::preemptions(3);
const THREE: Model = Model::preemptions(2).spurious_wakes(0).stale_reads(0);
/// For the shorter scenes of three threads.
const DEEP: Model = Model::preemptions(3).spurious_wakes(0).stale_reads(0);

fn look(data: &Data) -> u32 {
    data.get();
    0
}

fn add(data: &Data) -> u32 {
    data.bump();
    1
}

fn reads(lock: &Lock) -> u32 {
    look(&lock.read())
}

fn writes(lock: &Lock) -> u32 {
    add(&lock.write())
}

fn reads_in_time(lock: &Lock) -> u32 {
    lock.try_read_for(LONG).map_or(0, |data| look(&data))
}

fn writes_in_time(lock: &Lock) -> u32 {
    lock.try_write_for(LONG).map_or(0, |data| add(&data))
}

fn read_recursive(lock: &Lock) -> futexkit::RwLockReadGuard<'_, Data> {
    // SAFETY: the raw lock is only locked.
    let raw = unsafe { lock.raw() };
    raw.read_recursive(None).unwrap();
    // SAFETY: this thread has just taken a read lock.
    unsafe { lock.make_read_guard_unchecked(futexkit::lock_api::GuardNoSend::new()) }
}

fn reads_recursively(lock: &Lock) -> u32 {
    let outer = read_recursive(lock);
    look(&read_recursive(lock)) + look(&outer)
}

fn upgrades(lock: &Lock) -> u32 {
    let guard = lock.upgradable_read();
    let seen = guard.get();
    let guard = Upgradable::upgrade(guard);
    assert_eq!(guard.bump(), seen + 1, "a writer came before the upgrade");
    let guard = Write::downgrade(guard);
    assert_eq!(guard.get(), seen + 1, "a writer came before the downgrade");
    1
}

fn upgrades_in_time(lock: &Lock) -> u32 {
    match Upgradable::try_upgrade_for(lock.upgradable_read(), LONG) {
        Ok(guard) => add(&guard) + look(&Write::downgrade_to_upgradable(guard)),
        Err(guard) => look(&Upgradable::downgrade(guard)),
    }
}

fn reading(lock: &Lock, others: &mut dyn FnMut()) -> u32 {
    let guard = lock.read();
    others();
    look(&guard)
}

fn reading_twice(lock: &Lock, others: &mut dyn FnMut()) -> u32 {
    reading(lock, others) + reads(lock)
}

fn writing(lock: &Lock, others: &mut dyn FnMut()) -> u32 {
    let guard = lock.write();
    others();
    add(&guard)
}

fn writing_twice(lock: &Lock, others: &mut dyn FnMut()) -> u32 {
    writing(lock, others) + writes(lock)
}

fn writing_thrice(lock: &Lock, others: &mut dyn FnMut()) -> u32 {
    writing_twice(lock, others) + writes(lock)
}

fn bumping(lock: &Lock, others: &mut dyn FnMut()) -> u32 {
    let mut guard = lock.write();
    others();
    let first = add(&guard);
    Write::bump(&mut guard);
    first + add(&guard)
}

/// While `holder` has the lock, `sleepers` go to sleep in turn and `racers` start.
fn scene(model: Model, holder: Holder, sleepers: &[Actor], racers: &[Actor]) -> Report {
    let (sleepers, racers) = (sleepers.to_vec(), racers.to_vec());
    model.check(move || {
        let lock = Arc::new(Lock::new(Data::new()));
        let mut threads = Vec::new();
        let own = holder(&lock, &mut || {
            for &actor in &sleepers {
                threads.push(spawn(&lock, actor));
                settle();
            }
            threads.extend(racers.iter().map(|&actor| spawn(&lock, actor)));
        });
        let total = threads
            .into_iter()
            .fold(own, |sum, other| sum + other.join());
        let calls = futex_calls();
        assert_eq!(lock.try_write().expect("left locked").get(), total);
        assert_eq!(futex_calls(), calls, "an idle lock made a system call");
    })
}

/// Asserts that each of `bits` gets set. The counts of so few threads never reach them.
fn assert_set(report: Report, bits: &[u32]) {
    for bit in bits {
        let sets = |&(old, new): &(u32, u32)| old & bit == 0 && new & bit != 0;
        assert!(report.changes.iter().any(sets), "never set: {bit:#x}");
    }
}

#[test]
fn reader_meets_writer() {
    assert_set(scene(TWO, writing_twice, &[], &[reads]), &[WAKE_READERS]);
    assert_set(scene(TWO, reading, &[], &[writes]), &[CLOSED, WAKE_WRITER]);
}

#[test]
fn writers_meet() {
    assert_set(scene(TWO, writing_twice, &[], &[writes]), &[WAKE_WRITER]);
    scene(DEEP, writing, &[writes, writes], &[]);
    scene(DEEP, writing, &[], &[writes, writes]);
}

#[test]
fn upgrades_and_downgrades_let_no_writer_in() {
    scene(TWO, reading, &[], &[upgrades]);
    scene(TWO, reading, &[], &[upgrades_in_time]);
    scene(DEEP, reading, &[], &[upgrades, writes]);
}

#[test]
fn writer_that_gives_up_strands_nobody() {
    scene(TWO, reading, &[], &[writes_in_time]);
    scene(DEEP, reading, &[], &[writes_in_time, reads]);
    scene(DEEP, writing, &[], &[writes_in_time, writes]);
    scene(
        THREE.waits_take(LONG),
        writing_twice,
        &[writes_in_time, writes],
        &[],
    );
}

#[test]
fn last_to_leave_strands_no_joiner() {
    scene(THREE, writing_twice, &[reads], &[reads]);
    scene(THREE, writing_twice, &[writes], &[writes]);
}

/// A reader enters and sees no bits. Before it is counted out, a writer closes the lock, and
/// another reader sets `WAKE_READERS` and gives up. If that bit stayed, the fair unlock would
/// keep a turn for nobody.
#[test]
fn last_to_leave_clears_the_bits_of_one_that_came_and_went() {
    THREE.stale_reads(1).check(|| {
        let lock = Arc::new(Lock::new(Data::new()));
        let guard = lock.write();
        let first = spawn(&lock, reads);
        settle();
        drop(guard);
        let writer = spawn(&lock, |lock| Write::unlock_fair(lock.write()));
        let second = spawn(&lock, reads_in_time);
        first.join();
        writer.join();
        second.join();
        assert!(lock.try_write().is_some(), "left locked");
    });
}

#[test]
fn spinners_enter() {
    let model = THREE.stale_reads(1).decisions(2, &[Question::Spin]);
    assert_reached! {
        scene(model, writing, &[], &[reads]).after(Question::Spin), State,
        |old, new|
        "a reader": new.0 == old.0 + READER,
    }
    assert_reached! {
        scene(model, reading, &[], &[writes]).after(Question::Spin), State,
        |old, new|
        "a writer, after the drain": old.is_drained() && new.is_written(),
    }
    assert_reached! {
        scene(model, reading, &[], &[upgrades]).after(Question::Spin), State,
        |old, new|
        "an upgrader": old.has(UPGRADABLE) && new.is_written(),
    }
}

#[test]
fn spinning_and_napping_writers_strand_no_sleeper() {
    let model = THREE.decisions(1, &[Question::Spin, Question::Nap]);
    let report = scene(model, writing_twice, &[writes, writes], &[]);
    assert_reached! {
        report.after(Question::Spin), State,
        |old, new|
        "a woken writer enters": !old.has(WAKE_WRITER) && new.is_written() && new.has(WAKE_WRITER),
    }
    assert_reached! {
        report.after(Question::Nap), State,
        |old, new|
        "a writer enters after its nap": !old.is_written() && new.is_written(),
    }
}

#[test]
fn resting_threads_strand_nobody() {
    let model = THREE.decisions(1, &[Question::Rest]);
    assert_reached! {
        scene(model, writing_twice, &[writes, writes], &[]).after(Question::Rest), State,
        |old, new|
        "a woken writer enters": !old.has(WAKE_WRITER) && new.is_written() && new.has(WAKE_WRITER),
    }
    assert_reached! {
        scene(model, writing, &[], &[reads_in_time]).after(Question::Rest), State,
        |old, new|
        "a reader enters": new.0 == old.0 + READER,
    }
}

#[test]
fn starving_writers_get_their_turn() {
    assert_reached! {
        scene(DEEP.timeouts(0).starving(), writing_thrice, &[writes], &[]), State,
        |old, new|
        "a writer claims it": !old.has(WRITERS_TURN) && new.has(STARVING),
        "a newcomer gives way": !old.has(WRITER | WAKE_WRITER) && !new.has(WRITER) && new.has(WAKE_WRITER),
    }
    assert_reached! {
        scene(THREE.timeouts(0).starving(), writing_twice, &[writes, writes], &[]), State,
        |old, new|
        "it is passed on": !old.is_written() && new.is_written() && new.has(WRITERS_TURN),
    }
}

/// No time limit ends the giving way here, so a turn must wake the threads that it is for.
#[test]
fn starving_readers_get_their_turn() {
    assert_reached! {
        scene(DEEP.timeouts(0).starving(), writing_thrice, &[reads], &[]), State,
        |old, new|
        "a reader claims it": !old.has(READERS_TURN) && new.has(READERS_TURN),
        "a writer gives way": old.is_readers_turn() && new == old.with(WAKE_WRITER),
    }
    assert_reached! {
        scene(THREE.timeouts(0).starving(), writing_twice, &[writes, reads], &[]), State,
        |old, new|
        "both kinds claim one": new.has(READERS_TURN) && new.has(WRITERS_TURN),
    }
}

#[test]
fn starving_threads_that_time_out_strand_nobody() {
    assert_set(
        scene(DEEP.starving(), writing_twice, &[writes_in_time], &[]),
        &[WRITERS_TURN],
    );
    assert_set(
        scene(DEEP.starving(), writing_twice, &[reads_in_time], &[]),
        &[READERS_TURN],
    );
    assert_set(
        scene(
            THREE.starving(),
            writing_twice,
            &[writes_in_time, writes],
            &[],
        ),
        &[WRITERS_TURN],
    );
}

#[test]
fn writer_that_has_not_starved_ends_the_turn() {
    let model = THREE
        .timeouts(0)
        .timers(GRACE)
        .decisions(1, &[Question::Starving]);
    assert_reached! {
        scene(model, writing_twice, &[writes, writes], &[]), State,
        |old, new|
        "it enters": old.has(WRITERS_TURN) && !old.is_written() && new.is_written() && !new.has(WRITERS_TURN),
    }
}

#[test]
fn thread_that_has_given_way_revokes_the_turn() {
    let model = THREE
        .timeouts(0)
        .starving()
        .decisions(1, &[Question::GiveWay]);
    for (sleeper, turn) in [(writes as Actor, WRITERS_TURN), (reads, READERS_TURN)] {
        assert_reached! {
            scene(model, writing_thrice, &[sleeper], &[]).after(Question::GiveWay), State,
            |old, new|
            "a writer enters": old.has(turn) && !new.has(turn) && new.is_written(),
        }
    }
}

#[test]
fn try_write_revokes_a_turn_but_not_a_fair_one() {
    let trying: Holder =
        |lock, others| writing_twice(lock, others) + lock.try_write().map_or(0, |data| add(&data));
    assert_reached! {
        scene(THREE.timeouts(0).starving().decisions(1, &[Question::TryGivesWay]), trying, &[reads], &[]), State,
        |old, new|
        "the try enters": old.is_readers_turn() && new.is_written(),
    }
    let fair: Holder = |lock, others| {
        let guard = lock.write();
        others();
        Write::unlock_fair(guard);
        assert!(
            lock.try_write().is_none_or(|data| data.get() == 1),
            "the sleeper was overtaken"
        );
        0
    };
    assert_set(scene(THREE, fair, &[writes], &[]), &[FAIR]);
}

#[test]
fn reader_woken_after_a_drain_gives_way_or_opens() {
    let model = THREE.timeouts(0).decisions(1, &[Question::GiveWay]);
    assert_reached! {
        scene(model, reading, &[writes, reads], &[]).after(Question::GiveWay), State,
        |old, new|
        "it opens the lock": old.is_drained() && new.is_open() && new.has(READERS),
    }
}

#[test]
fn fair_unlock_meets_a_starving_waiter() {
    let model = THREE.starving().spurious_wakes(1);
    for (sleeper, turn) in [
        (writes_in_time as Actor, WRITERS_TURN),
        (reads_in_time, READERS_TURN),
    ] {
        assert_reached! {
            scene(model, bumping, &[sleeper], &[]), State,
            |old, new|
            "its turn becomes a fair one": old.has(turn) && !old.has(FAIR) && new.has(FAIR),
        }
    }
}

#[test]
fn fair_unlock_keeps_the_lock_only_for_threads_that_come() {
    assert_set(scene(TWO, bumping, &[], &[writes_in_time]), &[WRITERS_TURN]);
    assert_set(scene(TWO, bumping, &[], &[reads_in_time]), &[READERS_TURN]);
    scene(THREE, bumping, &[writes], &[reads_in_time]);
    scene(THREE, bumping, &[writes], &[writes_in_time]);
}

#[test]
fn next_owner_may_free_it() {
    for holder in [reading as Holder, writing] {
        let report = TWO.starving().check(move || {
            let lock = Arc::new(Doomed::new(Lock::new(Data::new())));
            let mut next = None;
            holder(lock.get(), &mut || {
                next = Some(spawn(&lock, |lock| {
                    writes(lock.get());
                    // SAFETY: the only call.
                    unsafe { lock.free() };
                }));
            });
            next.unwrap().join();
        });
        assert_set(report, &[WRITERS_TURN]);
    }
}

#[test]
fn lock_stays_closed_between_sleeping_writers_and_then_opens() {
    for second in [writes as Actor, writes_in_time, upgrades] {
        assert_reached! {
            scene(THREE.starving(), reading, &[writes, second], &[]), State,
            |old, new|
            "an unlock leaves it closed": old.is_written() && new.is_drained(),
        }
    }
    let four = Model::preemptions(1).spurious_wakes(0).stale_reads(0);
    scene(
        four.starving(),
        reading,
        &[writes, writes_in_time, reads],
        &[],
    );
    scene(
        THREE.starving(),
        reading_twice,
        &[writes, writes_in_time],
        &[],
    );
}

#[test]
fn recursive_read_passes_a_waiting_writer() {
    let nesting: Holder = |lock, others| {
        let outer = lock.read();
        others();
        reads_recursively(lock) + look(&outer)
    };
    let report = scene(TWO, nesting, &[], &[writes]);
    let passes = |&(old, new): &(u32, u32)| old & CLOSED != 0 && new == old + READER;
    assert!(report.changes.iter().any(passes), "never passed");
    scene(TWO, nesting, &[], &[upgrades_in_time]);
    scene(TWO, writing_twice, &[], &[reads_recursively]);
    scene(THREE, reading, &[writes], &[reads_recursively]);
    let starving = THREE.starving();
    scene(starving, writing_twice, &[reads_recursively, writes], &[]);
}

/// Between two sleeping writers the lock is closed and has no holder.
#[test]
fn recursive_reader_gives_way_between_writers() {
    let late: Holder = |lock, others| reading(lock, others) + reads_recursively(lock);
    for second in [writes as Actor, writes_in_time, upgrades] {
        let report = scene(THREE.starving(), late, &[writes, second], &[]);
        assert_reached! {
            report, State,
            |old, new|
            "it sleeps": old.is_drained() && new == old.with(WAKE_READERS),
        }
    }
}

/// The holder keeps a read lock until the sleeper has had one, whoever closes the lock meanwhile.
#[test]
fn recursive_reader_never_sleeps_beside_a_reader() {
    THREE.check(|| {
        let lock = Arc::new(Lock::new(Data::new()));
        let guard = lock.write();
        let reader = spawn(&lock, reads_recursively);
        settle();
        let writer = spawn(&lock, writes);
        let guard = Write::downgrade(guard);
        reader.join();
        drop(guard);
        writer.join();
    });
}
