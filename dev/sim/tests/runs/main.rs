//! Seeded runs, judged by their counted events. `dev/scripts/sim test` runs them.
//!
//! They need no watchdog: the simulator ends a run that deadlocks or makes no progress.
#![cfg(futexkit_sim)]

mod compare;
mod order;
mod predict;
mod rivals;
mod server;
mod support;

use support::{command, each, rows};

#[test]
fn a_run_depends_on_its_seed_and_not_on_addresses_or_earlier_runs() {
    let cells = "--cells short,broadcast,w10,barrier";
    let alone = rows(&format!("{cells} --cpus 64"));
    let mut after_others = rows(&format!("{cells} --cpus 3,64"));
    after_others.retain(|row| row["cpus"] == 64);
    assert_eq!(alone, after_others);
    for (first, second) in alone
        .iter()
        .zip(rows(&format!("{cells} --cpus 64 --seed 2")))
    {
        assert_ne!(*first, second);
    }
}

#[test]
fn no_cell_deadlocks_or_stalls() {
    for machine in ["--cpus 2 --threads 4x", "--cpus 128"] {
        let rows = rows(machine);
        assert!(!rows.is_empty());
        for row in rows {
            assert!(row["simulated"] == true && row["operations"] != 0, "{row}");
        }
    }
}

#[test]
fn turns_cost_the_baseline_a_sleep_each_and_ours_next_to_none() {
    let rows = rows("--cells ping-pong --cpus 8");
    assert!(each(&rows[0], "waits") < 0.01, "{}", rows[0]);
    assert!(
        (0.95..2.05).contains(&each(&rows[1], "waits")),
        "{}",
        rows[1]
    );
}

#[test]
fn wake_ups_of_a_monitors_owners_overlap() {
    // An item changes hands twice, so it would take two wake-ups if they came one after another.
    let row = &rows("--cells monitor --locks Monitor --cpus 16 --set wake_up=15000")[0];
    assert!(row["ns"].as_f64().unwrap() < 15_000.0, "{row}");
}

#[test]
fn a_busy_owner_keeps_its_cache_line() {
    let rows = rows("--cells tiny --cpus 2");
    assert!(
        each(&rows[0], "moves") < each(&rows[1], "moves") / 4.0,
        "{rows:?}"
    );
}

#[test]
fn only_a_second_socket_makes_far_moves_and_only_a_crowd_preemptions() {
    let one = &rows("--cells w0 --cpus 32 --locks baseline")[0];
    assert!(
        one["moves"] != 0 && one["far"] == 0 && one["preempts"] == 0,
        "{one}"
    );
    let two = &rows("--cells w0 --cpus 64 --threads 2x --locks baseline --set slice=1e5")[0];
    assert!(two["far"] != 0 && two["preempts"] != 0, "{two}");
}

#[test]
fn a_waiter_for_an_asymmetric_mutex_pays_a_heavy_fence() {
    // Only the first sleeper after a quiet spell does, so sleeps must be rare.
    let row = &rows(
        "--cells rare --cpus 2 --threads 2x --time 20 --steps 3 --runs 8 --locks AsymmetricMutex",
    )[0];
    assert!(row["fences"] != 0, "{row}");
}

#[test]
fn exchanges_are_lost_only_where_there_are_some() {
    let rows = rows("--cells w0,w50 --cpus 8 --locks baseline");
    assert!(
        rows[0]["lost-cas"] == 0 && rows[1]["lost-cas"] != 0,
        "{rows:?}"
    );
}

#[test]
fn requeue_and_thread_locals_behave_as_on_linux() {
    let output = command("self-check");
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

#[test]
fn bad_input_is_named() {
    for (arguments, cause) in [
        ("--cpus 129", "129"),
        ("--cells nonesuch", "nonesuch"),
        ("--locks Nonesuch", "Nonesuch"),
        ("--host nonesuch", "nonesuch"),
        ("--machine nonesuch", "nonesuch"),
        ("server --clients 0", "--clients"),
        ("--set nearby=1", "nearby"),
        ("compare Cargo.toml", "Cargo.toml"),
    ] {
        let output = command(arguments);
        assert_eq!(output.status.code(), Some(2), "{arguments}");
        assert!(
            String::from_utf8_lossy(&output.stderr).contains(cause),
            "{arguments}"
        );
    }
}

#[test]
fn a_crowded_lock_sheds_its_surplus_threads() {
    for pair in rows("--cells tiny,light,w50,tiny-w10 --cpus 64 --steps 4").chunks(2) {
        let (ours, baseline) = (&pair[0], &pair[1]);
        assert!(each(ours, "moves") < each(baseline, "moves"), "{pair:?}");
        assert!(
            each(ours, "failed") < each(baseline, "failed") / 4.0,
            "{pair:?}"
        );
    }
}

#[test]
fn spinners_that_lose_a_race_stop_racing() {
    let row = &rows("--cells short --cpus 8 --runs 4 --locks Mutex")[0];
    assert!(each(row, "lost-cas") < 1.5, "{row}");
}

#[test]
fn readers_of_a_read_mostly_lock_move_hardly_a_line() {
    let row = &rows("--cells read-mostly --cpus 64 --steps 4 --locks ReadMostlyLock")[0];
    assert!(each(row, "moves") < 0.1, "{row}");
}
