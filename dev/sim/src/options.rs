//! The command line.

use lexopt::prelude::*;

use crate::Result;
use crate::cells::{self, Cell, Lock, Locks};
use crate::costs::{Costs, HOSTS, Host, MACHINES, NANOSECOND, Time};
use crate::world::{MAX_CPUS, MAX_THREADS, Plan};

const HELP: &str = "\
Runs futexkit on a simulated machine. Call its figures simulated wherever you quote them.
One build gives the same figures for the same seed.

dev/scripts/sim [run]         throughput, CPU time and events
dev/scripts/sim server        requests through a pool, against the baseline, on both hosts
dev/scripts/sim order         how long waiters wait for a holder that locks again at once
dev/scripts/sim check         ours against the best rival, on each machine; fails below 0.95 in speed or p99
dev/scripts/sim compare FILE  simulated times and rankings beside those in a `futexkit bench --json` file
dev/scripts/sim predict       simulated figures beside published ones from two large machines
dev/scripts/sim fit           fits those machines' costs to the figures for up to 4 threads
dev/scripts/sim calibrate     measures the real machine's costs
dev/scripts/sim self-check    checks the simulated requeue and thread-locals
dev/scripts/sim test          the simulator's tests

  --cells A,B    cells by name; a name may end in *
  --locks A,B    locks by name [each cell's primitive, and its baseline or, in `check`, its rivals]
  --cpus A,B     1 to 128 [2,8,64]; `check` uses [8,16,64], and `server` and `order` [2,8]
  --clients A,B  the clients of `server` [2,16,128]
  --machine NAME ice-lake, graviton2 or broadwell; give it before --host and --set [ice-lake]
  --host NAME    cheap or dear: the baseline hands off in about 7 or 25 us
  --threads N    threads in all, or Nx for N a CPU [1x]; `check` uses both 1x and 4x
  --seed N       the first seed [1]
  --runs N       adds up so many seeds [1]
  --time MS      a run ends after this much virtual time [60]
  --steps M      or after this many million steps of the simulator [6]; `check` uses [2]
  --set A=NS,B=NS  changes costs, also those of an earlier --host
  --json         `run`, `check`, `server` and `order` print an object a line

Cells are named as in `futexkit bench`, with a thread a CPU. `ping-pong` has independent pairs, and in
`broadcast` and `barrier` an operation is one thread's part in a round. These are the simulator's own:
  apart        `short`, with the data on a cache line apart from the lock's
  rare         a mutex held for 100 ns in every 10 us
  paced        `queue`, with one producer that sleeps between items
  sleepers     `broadcast`, with 200 us between rounds
  read-mostly  `w0` on a ReadMostlyLock
  read-mostly-w1  `w1` on one
  mid-w1       `w1` with the work of `mid`

The rivals are models: baseline (like glibc's, which never spins), std, parking_lot, go and sharded.
The last is ReadMostlyLock's; `check --locks RwLock,sharded` sets it against RwLock.

Columns:
  p99-us                    threads spend 1% of their time in longer operations, unfinished ones included
  moves, far                moves of cache lines, the kernel's too, and those between sockets
  lost-cas                  compare-and-swaps that failed
  waits, failed             futex waits, and those that found the word changed
  wakes, empty              futex wakes, and those that woke nobody
  yields, preempts, fences  sched_yield calls, CPUs lost unwillingly, membarrier calls
  requeues, queries         futex requeues, and system calls that only ask something
  ms                        the virtual time measured, after a warm-up; --steps lengthens it

In `server`, clients think, give a job to a pool, and wait for the reply on a condvar of their own.
  load                      the share of the baseline's greatest throughput that think times aim at
  awake-ns                  CPU time in pauses, readings of the clock and yields, less their context switches
  calls                     system calls, with the sleep in which a client thinks
  speed, cpu, p99           over the baseline's; HARM marks a speed under 1/1.1 or a cpu over 1.2

In `order`, a `hog` holds for 100 us at a time beside one waiter, and a `crowd` of 60 waits for holders
that take 30 ms. `wait-us` is the longest wait, and `turns` the most holds that each holder began meanwhile.";

const MILLISECOND: Time = 1_000_000 * NANOSECOND;

pub struct Options {
    pub words: Vec<String>,
    pub cells: Vec<Cell>,
    pub cpus: Option<Vec<usize>>,
    pub clients: Vec<usize>,
    pub plan: Plan,
    pub runs: u64,
    pub json: bool,
    host: Option<Host>,
    locks: Vec<String>,
    /// How many, and whether that is for each CPU.
    pub threads: Option<(usize, bool)>,
    /// The machine that `plan` began as, if the user has chosen or changed one.
    model: Option<&'static str>,
}

fn number(text: &str, most: usize) -> Result<usize> {
    let number = text
        .parse()
        .ok()
        .filter(|number| (1..=most).contains(number));
    Ok(number.ok_or(format!("{text:?} is not a number from 1 to {most}"))?)
}

fn set(costs: &mut Costs, setting: &str) -> Result<()> {
    let (name, nanos) = setting
        .split_once('=')
        .ok_or(format!("{setting:?} is not NAME=NS"))?;
    let nanos = nanos
        .parse()
        .ok()
        .filter(|nanos| (0.01..=1e8).contains(nanos));
    let nanos: f64 = nanos.ok_or(format!("{setting:?}: a cost is from 0.01 to 1e8 ns"))?;
    let cost = costs.each().into_iter().find(|cost| cost.0 == name);
    *cost.ok_or(format!("no cost is called {name:?}"))?.1 = (nanos * NANOSECOND as f64) as Time;
    Ok(())
}

fn matches(pattern: &str, name: &str) -> bool {
    pattern
        .strip_suffix('*')
        .map_or(pattern == name, |start| name.starts_with(start))
}

pub fn help() -> String {
    let names: Vec<_> = cells::all().iter().map(|cell| cell.name).collect();
    let mut text = format!("{HELP}\n\nCells: {}\n\nCosts, in ns:", names.join(" "));
    for (name, cost, meaning) in { Costs::DEFAULT }.each() {
        text += &format!(
            "\n  {name:12}{:>9}  {meaning}",
            *cost as f64 / NANOSECOND as f64
        );
    }
    text
}

impl Options {
    pub fn parse() -> Result<Self> {
        let mut options = Self {
            words: Vec::new(),
            cells: cells::all(),
            cpus: None,
            clients: vec![2, 16, 128],
            host: None,
            plan: Plan {
                cpus: 1,
                topology: MACHINES[0].topology,
                costs: MACHINES[0].costs,
                seed: 1,
                time: 60 * MILLISECOND,
                steps: 0,
            },
            runs: 1,
            json: false,
            locks: Vec::new(),
            threads: None,
            model: None,
        };
        let mut parser = lexopt::Parser::from_env();
        while let Some(argument) = parser.next()? {
            match argument {
                Value(word) => options.words.push(word.string()?),
                Short('h') | Long("help") => options.words = vec!["help".into()],
                Long("json") => options.json = true,
                Long(
                    name @ ("cells" | "locks" | "cpus" | "threads" | "seed" | "runs" | "time"
                    | "steps" | "set" | "host" | "clients" | "machine"),
                ) => {
                    let (name, value) = (name.to_owned(), parser.value()?.string()?);
                    options
                        .take(&name, &value)
                        .map_err(|error| format!("--{name}: {error}"))?;
                }
                _ => return Err(argument.unexpected().into()),
            }
        }
        if options.plan.steps == 0 {
            // `check` makes some two thousand runs.
            options.plan.steps = if options.words == ["check"] {
                2_000_000
            } else {
                6_000_000
            };
        }
        let known = |name: &&String| {
            options
                .cells
                .iter()
                .flat_map(|cell| cell.locks.all())
                .any(|lock| lock.0 == *name)
        };
        match options.locks.iter().find(|name| !known(name)) {
            Some(name) => Err(format!("--locks: no chosen cell has a lock called {name:?}").into()),
            None => Ok(options),
        }
    }

    fn take(&mut self, name: &str, value: &str) -> Result<()> {
        let list = || value.split(',');
        if matches!(name, "host" | "set") {
            self.model.get_or_insert(MACHINES[0].name);
        }
        match name {
            "cells" => {
                if let Some(pattern) =
                    list().find(|p| !self.cells.iter().any(|cell| matches(p, cell.name)))
                {
                    return Err(format!("no cell is called {pattern:?}").into());
                }
                self.cells
                    .retain(|cell| list().any(|pattern| matches(pattern, cell.name)));
            }
            "locks" => self.locks = list().map(String::from).collect(),
            "cpus" => self.cpus = Some(list().map(|n| number(n, MAX_CPUS)).collect::<Result<_>>()?),
            "clients" => {
                self.clients = list()
                    .map(|n| number(n, MAX_THREADS / 2))
                    .collect::<Result<_>>()?
            }
            "machine" => {
                let machine = MACHINES.into_iter().find(|machine| machine.name == value);
                let machine = machine.ok_or(format!("no machine is called {value:?}"))?;
                (self.model, self.plan) = (Some(machine.name), self.plan.on(machine));
            }
            "host" => {
                let host = HOSTS.into_iter().find(|host| host.name == value);
                let host = host.ok_or(format!("no host is called {value:?}"))?;
                (self.host, self.plan.costs) = (Some(host), host.costs(self.plan.costs));
            }
            "threads" => {
                let count = number(value.strip_suffix('x').unwrap_or(value), MAX_THREADS)?;
                self.threads = Some((count, value.ends_with('x')));
            }
            "seed" => self.plan.seed = value.parse::<u32>()?.into(),
            "runs" => self.runs = number(value, 1_000)? as u64,
            "time" => self.plan.time = number(value, 2_000)? as Time * MILLISECOND,
            "steps" => self.plan.steps = number(value, 100_000)? as u64 * 1_000_000,
            _ => list().try_for_each(|setting| set(&mut self.plan.costs, setting))?,
        }
        Ok(())
    }

    /// The machines of `server` and `order`, each with its host's name.
    pub fn machines(&self) -> Vec<(&'static str, Plan)> {
        let hosts = match self.host {
            Some(host) => vec![(host.name, self.plan.costs)],
            None => HOSTS
                .map(|host| (host.name, host.costs(self.plan.costs)))
                .to_vec(),
        };
        let sizes = |(name, costs)| {
            let cpus = self.cpus.as_deref().unwrap_or(&[2, 8]).iter();
            cpus.map(move |&cpus| {
                (
                    name,
                    Plan {
                        cpus,
                        costs,
                        ..self.plan
                    },
                )
            })
        };
        hosts.into_iter().flat_map(sizes).collect()
    }

    /// `plan` with each of the chosen seeds.
    pub fn seeded(&self, plan: Plan) -> impl Iterator<Item = Plan> {
        (plan.seed..plan.seed + self.runs).map(move |seed| Plan { seed, ..plan })
    }

    /// At least two, so that every scene has someone to wait for.
    pub fn threads(&self, cpus: usize) -> usize {
        let (count, per_cpu) = self.threads.unwrap_or((1, true));
        (count * if per_cpu { cpus } else { 1 }).max(2)
    }

    /// The machines of `check`: the one that was chosen or changed, or else all.
    pub fn models(&self) -> Vec<(&'static str, Plan)> {
        match self.model {
            Some(name) => vec![(name, self.plan)],
            None => MACHINES
                .map(|model| (model.name, self.plan.on(model)))
                .to_vec(),
        }
    }

    fn named(&self, locks: &[Lock]) -> Vec<Lock> {
        let is_named = |lock: &Lock| self.locks.iter().any(|name| name == lock.0);
        locks.iter().copied().filter(is_named).collect()
    }

    /// The chosen locks of `cell`.
    pub fn locks(&self, cell: &Cell) -> Vec<Lock> {
        if self.locks.is_empty() {
            return vec![cell.locks.ours[0], cell.locks.rivals[0]];
        }
        self.named(&Vec::from_iter(cell.locks.all()))
    }

    /// The chosen locks of ours in `cell`, and their rivals: those named, or else all.
    pub fn sides(&self, cell: &Cell) -> (Vec<Lock>, Vec<Lock>) {
        let Locks {
            ours,
            rivals,
            guests,
        } = cell.locks;
        let named = self.named(&[rivals, guests].concat());
        (
            if self.locks.is_empty() {
                vec![ours[0]]
            } else {
                self.named(ours)
            },
            if named.is_empty() {
                rivals.to_vec()
            } else {
                named
            },
        )
    }
}
