//! What /proc says about a process and its threads. Nothing here stops or signals them.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, bail};
use nix::errno::Errno;
use nix::libc;
use nix::sys::signal::kill;
use nix::unistd::{Pid, geteuid};
use syscalls::Sysno;

use crate::proc::{field, numbers, text};

/// One thread, as it was when read.
#[derive(Clone, Debug, PartialEq)]
pub struct Thread {
    pub id: u32,
    /// The id that the thread knows itself by, which differs in another PID namespace.
    pub own_id: u32,
    /// Whether it is in a PID namespace below that of /proc.
    pub contained: bool,
    pub process: u32,
    /// Chosen by the program: escape it before it reaches a terminal.
    pub name: String,
    /// As in `ps`: `R` runs, `S` and `D` sleep, `T` and `t` are stopped, `Z` and `X` have exited.
    pub state: char,
    /// The debugger or strace that is attached.
    pub tracer: Option<u32>,
    /// How often it has left a CPU. While this stands still, a sleeper has not woken.
    pub switches: u64,
    pub call: Call,
    /// The thread that it waits for in glibc's `pthread_join`. Only [`threads`] fills this in.
    pub joins: Option<u32>,
}

/// The system call in which a thread is blocked.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    None,
    /// We lack the permission, or the kernel or sandbox does not show calls.
    Hidden,
    Futex(Futex),
    /// `flock`, or an `fcntl` that waits for a lock.
    FileLock {
        is_flock: bool,
        arguments: [u64; 3],
    },
    Other(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Futex {
    pub address: u64,
    /// Such as `FUTEX_WAIT`, without the flags.
    pub command: i32,
    pub private: bool,
    /// What the caller saw in the word.
    pub expected: u32,
    pub timed: bool,
    /// The address of the code that made the call.
    pub caller: u64,
}

impl Call {
    /// Reads a thread's `syscall` file: a number, six arguments, the stack and the code address.
    fn parse(line: &str, sleeps_in_futex: impl Fn() -> bool) -> Option<Self> {
        let mut words = line.split_whitespace();
        let number = words.next()?.parse().ok()?;
        let values = words.map(|word| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok());
        let [address, operation, expected, timeout, _, _, _, caller] =
            values.collect::<Option<Vec<_>>>()?.try_into().ok()?;
        let file_lock = |is_flock| Self::FileLock {
            is_flock,
            arguments: [address, operation, expected],
        };
        let waits = [libc::F_SETLKW, libc::F_OFD_SETLKW].contains(&(operation as i32));
        let is_futex = match Sysno::new(number).map(|call| call.name()) {
            Some("flock") => return Some(file_lock(true)),
            Some("fcntl" | "fcntl64") if waits => return Some(file_lock(false)),
            Some("futex" | "futex_time64") => true,
            // A timed wait goes on under this name after a stop, with its arguments in place.
            Some("restart_syscall") => sleeps_in_futex(),
            _ => false,
        };
        Some(match is_futex {
            true => Self::Futex(Futex {
                address,
                command: operation as i32 & libc::FUTEX_CMD_MASK,
                private: operation as i32 & libc::FUTEX_PRIVATE_FLAG != 0,
                expected: expected as u32,
                timed: timeout != 0,
                caller,
            }),
            false => Self::Other(number),
        })
    }
}

impl Thread {
    /// `None` if there is no such thread. `process` may be the id of any of its threads.
    pub fn read(process: u32, id: u32) -> Option<Self> {
        let file = |name| text(format!("/proc/{process}/task/{id}/{name}"));
        let status = file("status")?;
        let number = |key| numbers(&status, key).next();
        let in_futex = || file("wchan").is_some_and(|place| place.contains("futex"));
        Some(Self {
            id,
            own_id: numbers(&status, "NSpid").last().map_or(id, |id| id as u32),
            contained: numbers(&status, "NSpid").count() > 1,
            process: number("Tgid")? as u32,
            name: file("comm")?.strip_suffix('\n')?.into(),
            state: field(&status, "State")?.chars().next()?,
            tracer: (number("TracerPid").map(|id| id as u32)).filter(|&id| id != 0),
            switches: ["voluntary_ctxt_switches", "nonvoluntary_ctxt_switches"]
                .into_iter()
                .filter_map(number)
                .sum(),
            call: file("syscall").map_or(Call::Hidden, |line| {
                Call::parse(&line, in_futex).unwrap_or(Call::None)
            }),
            joins: None,
        })
    }

    pub fn has_exited(&self) -> bool {
        matches!(self.state, 'Z' | 'X')
    }

    /// False if it is seen to run, or to be in a call of another kind.
    pub fn may_be_in_futex(&self) -> bool {
        match self.call {
            _ if self.state == 'R' || self.has_exited() => false,
            Call::FileLock { .. } => false,
            Call::Other(number) => Sysno::new(number) == Some(Sysno::restart_syscall),
            _ => true,
        }
    }

    /// A few words that can follow the thread's name and a comma: "in read", "running".
    pub fn doing(&self) -> String {
        match (self.state, self.call) {
            ('Z' | 'X', _) => "has exited".into(),
            ('T', _) => "stopped by a signal".into(),
            ('t', _) => "stopped by a debugger".into(),
            ('R', _) => "running".into(),
            _ if self.joins.is_some() => "waiting for a thread to exit".into(),
            (_, Call::Futex(_)) => "waiting on a futex".into(),
            (_, Call::FileLock { .. }) => "waiting for a file lock".into(),
            (_, Call::Other(number)) => match Sysno::new(number) {
                Some(Sysno::restart_syscall) => "in a timed wait".into(),
                Some(call) => format!("in {}", call.name()),
                None => format!("in system call {number}"),
            },
            (_, Call::None | Call::Hidden) => "asleep".into(),
        }
    }

    /// Where the thread's list of robust mutexes starts: in glibc's record of the thread.
    fn robust_list(&self) -> Option<u64> {
        let (mut head, mut size) = (0_usize, 0_usize);
        let (head_out, size_out) = (&raw mut head, &raw mut size);
        // SAFETY: the call writes one pointer-sized value through each pointer.
        let status =
            unsafe { libc::syscall(libc::SYS_get_robust_list, self.id, head_out, size_out) };
        (status == 0 && head != 0).then_some(head as u64)
    }
}

impl Futex {
    /// Whether this is glibc's wait for the thread that has `own_id` and `robust_list`. It sleeps
    /// on a word in that thread's record, which the kernel clears at the exit but does not show.
    fn joins(&self, own_id: u32, robust_list: u64) -> bool {
        match self.address.wrapping_sub(robust_list) as i64 {
            _ if self.private => false,
            -16..0 => self.expected == own_id,
            // Recent versions wait on the thread's state, further on, instead of its id.
            0..1024 => self.command == libc::FUTEX_WAIT_BITSET && self.expected <= 3,
            _ => false,
        }
    }
}

/// The threads of a process, oldest first. Empty if it is gone.
pub fn threads(process: u32) -> Vec<Thread> {
    let mut threads: Vec<_> = ids_in(format!("/proc/{process}/task"))
        .filter_map(|id| Thread::read(process, id))
        .collect();
    let records: BTreeMap<_, _> = (threads.iter())
        .filter_map(|thread| Some((thread.robust_list()?, (thread.id, thread.own_id))))
        .collect();
    for thread in &mut threads {
        if let Call::Futex(futex) = thread.call {
            let nearest = records
                .range(..=futex.address.saturating_add(16))
                .next_back();
            thread.joins = nearest
                .filter(|&(&list, &(_, own_id))| futex.joins(own_id, list))
                .map(|(_, &(id, _))| id);
        }
    }
    threads
}

/// The name of a process, which it chose.
pub fn name(process: u32) -> String {
    let name = text(format!("/proc/{process}/comm")).unwrap_or_default();
    name.strip_suffix('\n').unwrap_or(&name).into()
}

/// The calling thread's id in /proc, which may belong to another PID namespace than `gettid`.
pub fn current() -> Option<u32> {
    let link = fs::read_link("/proc/thread-self").ok()?;
    link.file_name()?.to_str()?.parse().ok()
}

/// Fails, with the cause and the cure, unless `id` is a live process, or a thread of one, that
/// we may read or attach to: the kernel has one rule for both. Returns one of its live threads,
/// since the files of a main thread that has exited are empty.
pub fn check(id: u32) -> Result<Thread> {
    if !Path::new("/proc/self").exists() {
        bail!("/proc is not mounted for this PID namespace: run `mount -t proc proc /proc`");
    }
    let Some(status) = text(format!("/proc/{id}/status")) else {
        // No signal is sent. Zero and below would mean groups of processes.
        if id as i32 > 0 && kill(Pid::from_raw(id as i32), None) == Err(Errno::EPERM) {
            bail!("process {id} is another user's, and /proc hides it: use sudo");
        }
        bail!("there is no process {id}: it may have ended; find its id with `pgrep NAME`");
    };
    let live = |thread| Thread::read(id, thread).filter(|thread| !thread.has_exited());
    let Some(thread) = ids_in(format!("/proc/{id}/task")).find_map(live) else {
        let parent = field(&status, "PPid").unwrap_or("?");
        bail!(
            "process {id} has exited, and is a zombie until its parent waits for it: \
             look at the parent, process {parent}"
        );
    };
    if field(&status, "Kthread") == Some("1") {
        bail!("process {id} is a kernel thread, and has no futexes: give the id of a program");
    }
    let memory = format!("/proc/{}/mem", thread.id);
    match File::open(&memory) {
        Ok(_) => Ok(thread),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            let yama = text("/proc/sys/kernel/yama/ptrace_scope");
            let why = refusal(
                geteuid().as_raw().into(),
                &status,
                fs::metadata(&memory).is_ok_and(|file| file.uid() == geteuid().as_raw()),
                yama.as_deref().map_or("0", str::trim),
            );
            bail!("no permission to inspect process {id}: {why}")
        }
        Err(error) => bail!("cannot inspect process {id}: {error}"),
    }
}

/// Why the kernel refused `user`. It gives a process's files to root if it is not `dumpable`.
fn refusal(user: u64, status: &str, dumpable: bool, yama: &str) -> String {
    let other = numbers(status, "Uid").find(|&owner| owner != user);
    match (yama, other) {
        ("3", _) => "kernel.yama.ptrace_scope is 3, which forbids it to all until a reboot; \
                     start the program under `futexkit run --check` instead"
            .into(),
        _ if user == 0 => "even root needs CAP_SYS_PTRACE (for a container, `--cap-add \
                           SYS_PTRACE`) and the consent of any security module"
            .into(),
        (_, Some(owner)) => format!("it belongs to user {owner}; use sudo"),
        _ if !dumpable => "it has changed its privileges or forbidden dumps; use sudo".into(),
        ("1" | "2", _) => format!(
            "kernel.yama.ptrace_scope is {yama}; use sudo, or allow it with \
             `sudo sysctl kernel.yama.ptrace_scope=0`"
        ),
        _ => "it has a group or capability that you lack, or a security module guards it; \
              use sudo"
            .into(),
    }
}

/// The entries of a directory that are numbers.
pub fn ids_in(directory: String) -> impl Iterator<Item = u32> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

#[cfg(test)]
mod tests {
    use std::io::{Read, pipe};
    use std::sync::mpsc;
    use std::time::{Duration, Instant};
    use std::{process, thread};

    use super::*;

    fn until_doing(id: u32, expected: &str) {
        let start = Instant::now();
        let doing = || {
            let thread = threads(process::id()).into_iter().find(|it| it.id == id);
            thread.map_or("has exited".into(), |thread| thread.doing())
        };
        while doing() != expected {
            assert!(start.elapsed().as_secs() < 60, "never {expected}");
            thread::sleep(Duration::from_millis(1));
        }
    }

    #[test]
    fn a_reader_and_its_joiner_are_described_until_they_exit() {
        let (mut reader, writer) = pipe().unwrap();
        let (first, ids) = mpsc::channel();
        let second = first.clone();
        let named = thread::Builder::new().name("a) R\nState:\tZ".into());
        let reading = named.spawn(move || {
            first.send(current().unwrap()).unwrap();
            reader.read(&mut [0]).unwrap()
        });
        let reader = ids.recv().unwrap();
        thread::spawn(move || {
            second.send(current().unwrap()).unwrap();
            reading.unwrap().join().unwrap()
        });
        let joiner = ids.recv().unwrap();
        until_doing(reader, "in read");
        let name = Thread::read(reader, reader).unwrap().name;
        assert_eq!(name, "a) R\nState:\tZ");
        if cfg!(target_env = "gnu") {
            until_doing(joiner, "waiting for a thread to exit");
        }
        until_doing(current().unwrap(), "running");
        drop(writer);
        until_doing(joiner, "has exited");
    }

    #[test]
    fn a_restarted_call_is_a_futex_call_only_if_it_sleeps_in_one() {
        let restart = Sysno::restart_syscall as usize;
        let line = format!("{restart} 0x7f10 0x189 0x2 0x7f20 0x0 0x0 0x1 0x4010\n");
        let futex = Futex {
            address: 0x7f10,
            command: libc::FUTEX_WAIT_BITSET,
            private: true,
            expected: 2,
            timed: true,
            caller: 0x4010,
        };
        assert_eq!(Call::parse(&line, || true), Some(Call::Futex(futex)));
        assert_eq!(Call::parse(&line, || false), Some(Call::Other(restart)));
        assert_eq!(Call::parse("running\n", || true), None);
        assert_eq!(Call::parse("-1 0x1 0x4010\n", || true), None);
    }

    #[test]
    fn only_a_shared_wait_inside_a_threads_record_joins_it() {
        for (address, expected, private, joins) in [
            (0x8000 - 16, 77, false, true),
            (0x8000 + 0x348, 2, false, true),
            (0x8000 - 16, 77, true, false),
            (0x8000 - 16, 78, false, false),
            (0x4000, 77, false, false),
            (0x9000, 2, false, false),
        ] {
            let futex = Futex {
                address,
                command: libc::FUTEX_WAIT_BITSET,
                private,
                expected,
                timed: false,
                caller: 0,
            };
            assert_eq!(futex.joins(77, 0x8000), joins, "{futex:?}");
        }
    }

    #[test]
    fn a_refusal_names_the_obstacle_whose_cure_is_enough() {
        let status = "Uid:\t7\t7\t7\t7\n";
        for (user, dumpable, yama, cause) in [
            (7, true, "1", "ptrace_scope is 1; use sudo"),
            (7, true, "2", "ptrace_scope is 2; use sudo"),
            (0, true, "3", "until a reboot"),
            (8, false, "1", "belongs to user 7"),
            (7, false, "1", "forbidden dumps"),
            (0, false, "0", "CAP_SYS_PTRACE"),
            (7, true, "0", "security module"),
        ] {
            let why = refusal(user, status, dumpable, yama);
            assert!(why.contains(cause), "{why}");
        }
    }
}
