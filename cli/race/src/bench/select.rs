//! Turns the flags into the cells and locks to measure.

use std::time::Duration;

use futexkit_workloads::{
    Cell, Contender, Contention, OPTIONAL_PEERS, PRELOAD, Process, Role, SLEEPING_LOCKS, SPIN_OFF,
    SUITES, contenders, spin_contenders, spin_off,
};

use super::Args;
use futexkit_cli_util::failure::Usage;
use futexkit_cli_util::units;

#[derive(Debug)]
pub struct Selection {
    pub suite: &'static str,
    pub introductory: bool,
    pub cells: Vec<Cell>,
    pub locks: Vec<Contender>,
}

impl Selection {
    pub fn new(args: &Args, cpus: usize) -> Result<Self, Usage> {
        let custom =
            !(args.threads.is_empty() && args.inside.is_empty() && args.outside.is_empty());
        let (suite, usual_locks, introductory, mut cells) = if custom {
            ("custom", SLEEPING_LOCKS, false, custom_cells(args))
        } else {
            let suite = SUITES
                .iter()
                .find(|s| s.name == args.suite)
                .expect("clap checked it");
            let cells = pick(
                &(suite.cells)(cpus),
                &args.cells,
                cell_matches,
                |name, all| {
                    let names = listed(all.iter().map(|cell| cell.name.as_str()));
                    format!(
                        "the suite {} has no cell {name:?}; it has {names}",
                        suite.name
                    )
                },
            )?;
            (suite.name, suite.locks, suite.introductory, cells)
        };

        let mut usable = [spin_contenders(), contenders()].concat();
        let ours = usable.partition_point(|lock| lock.role == Role::Ours);
        usable.insert(ours, spin_off());
        usable.retain(|lock| cells.iter().any(|cell| lock.supports(cell)));
        // Only tasks need something that the default build lacks.
        if usable.is_empty() {
            return Err(Usage(format!(
                "the suite {suite} needs tokio; rebuild with `--features tokio` or `--features peers`"
            )));
        }
        let mut locks = pick(&usable, &args.locks, lock_matches, no_such_lock)?;
        if args.locks.is_empty() {
            locks.retain(|lock| usual_locks.iter().any(|name| lock_matches(lock, name)));
        }
        cells.retain(|cell| locks.iter().any(|lock| lock.supports(cell)));
        // Spinning can be disabled only in a new process, so the other locks get one too.
        if let Some(spin_off) = locks.iter().find(|lock| lock.name == SPIN_OFF) {
            for cell in &mut cells {
                if cell.process == Process::Same && spin_off.supports(cell) {
                    cell.process = Process::Own;
                }
            }
        }
        Ok(Self {
            suite,
            introductory,
            cells,
            locks,
        })
    }

    pub fn locks_for(&self, cell: &Cell) -> Vec<Contender> {
        self.locks
            .iter()
            .filter(|lock| lock.supports(cell))
            .copied()
            .collect()
    }
}

/// The items that any of `names` matches, or all if there are no names. Each name must match.
fn pick<T: Clone>(
    all: &[T],
    names: &[String],
    matches: fn(&T, &str) -> bool,
    complain: impl Fn(&str, &[T]) -> String,
) -> Result<Vec<T>, Usage> {
    let matches = |item: &T, name: &str| matches(item, &name.trim().to_ascii_lowercase());
    if let Some(name) = names
        .iter()
        .find(|name| !all.iter().any(|item| matches(item, name)))
    {
        return Err(Usage(complain(name.trim(), all)));
    }
    let wanted = |item: &&T| names.is_empty() || names.iter().any(|name| matches(item, name));
    Ok(all.iter().filter(wanted).cloned().collect())
}

/// Whether `name` is `full`, or `full` up to one of its hyphens.
fn names_family(full: &str, name: &str) -> bool {
    full.strip_prefix(name)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
}

fn cell_matches(cell: &Cell, name: &str) -> bool {
    names_family(&cell.name, name)
}

fn lock_matches(lock: &Contender, name: &str) -> bool {
    match name {
        "all" => true,
        "ours" => lock.role == Role::Ours && !lock.spins && lock.name != SPIN_OFF,
        "spin" => lock.spins,
        "peers" => lock.role == Role::Peer,
        _ => lock.name.eq_ignore_ascii_case(name) || OPTIONAL_PEERS.contains(&(lock.name, name)),
    }
}

fn no_such_lock(name: &str, usable: &[Contender]) -> String {
    let lower = name.to_ascii_lowercase();
    let built = contenders().iter().any(|lock| lock_matches(lock, &lower));
    if lower == PRELOAD && !built {
        return format!("{name} needs the preload; run `futexkit run -- futexkit bench`");
    }
    match OPTIONAL_PEERS
        .iter()
        .find(|(peer, feature)| peer.eq_ignore_ascii_case(name) || lower == *feature)
    {
        Some((_, feature)) if !built => {
            format!("{name} is not in this build; rebuild with `--features {feature}`")
        }
        _ => {
            let groups = ["ours", "peers", "spin", "all"]
                .into_iter()
                .filter(|group| usable.iter().any(|lock| lock_matches(lock, group)));
            let names = listed(usable.iter().map(|lock| lock.name).chain(groups));
            format!("no lock {name:?} for these cells; choose from {names}")
        }
    }
}

pub fn listed<'a>(names: impl Iterator<Item = &'a str>) -> String {
    names.collect::<Vec<_>>().join(", ")
}

/// Every combination of `--threads`, `--inside` and `--outside`, once.
fn custom_cells(args: &Args) -> Vec<Cell> {
    fn or<'a, T>(given: &'a [T], default: &'a [T]) -> &'a [T] {
        if given.is_empty() { default } else { given }
    }
    let mut cells = Vec::<Cell>::new();
    for &inside in or(&args.inside, &[Duration::ZERO]) {
        for &outside in or(&args.outside, &[Duration::ZERO]) {
            for &threads in or(&args.threads, &[1, 2, 8]) {
                let name = format!("{}/{}-{threads}", units::time(inside), units::time(outside));
                let cell = Cell::mutex(
                    name.replace(' ', ""),
                    Contention {
                        threads,
                        inside,
                        outside,
                    },
                );
                if cells.iter().all(|other| other.name != cell.name) {
                    cells.push(cell);
                }
            }
        }
    }
    cells
}
