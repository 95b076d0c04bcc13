//! What /proc says about one of this process's threads.

use std::fs;
use std::path::PathBuf;

use anyhow::Context;
use nix::libc::SYS_futex;

/// Where a thread sleeps.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sleep {
    /// In a futex call on this address.
    On(usize),
    /// Some kernels and sandboxes do not show a thread's system call.
    Undisclosed,
}

/// A thread's directory in /proc.
#[derive(Debug)]
pub struct Task(PathBuf);

impl Task {
    /// The calling thread.
    pub fn current() -> anyhow::Result<Self> {
        fs::canonicalize("/proc/thread-self")
            .map(Self)
            .context("this scene needs /proc to see when its threads sleep")
    }

    pub fn has_exited(&self) -> bool {
        !self.0.exists()
    }

    /// `None` while the thread runs, is stopped by strace, or is in another call.
    pub fn sleep(&self) -> Option<Sleep> {
        // The state follows the thread's name, which is in parentheses.
        let stat = fs::read_to_string(self.0.join("stat")).ok()?;
        stat.rsplit_once(") ")?.1.strip_prefix('S')?;
        let Ok(call) = fs::read_to_string(self.0.join("syscall")) else {
            return Some(Sleep::Undisclosed);
        };
        let arguments = call.strip_prefix(&format!("{SYS_futex} 0x"))?;
        let address = usize::from_str_radix(arguments.split(' ').next()?, 16).ok()?;
        Some(Sleep::On(address))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_sleep_in_a_futex_call_counts_unless_the_call_is_hidden() {
        let task = Task(std::env::temp_dir().join(format!("futexkit-task-{}", std::process::id())));
        fs::create_dir_all(&task.0).unwrap();
        let after = |file, text: &str| {
            fs::write(task.0.join(file), text).unwrap();
            task.sleep()
        };
        assert_eq!(after("stat", "7 (a) S b) R 1"), None);
        assert_eq!(after("stat", "7 (a) S 1"), Some(Sleep::Undisclosed));
        assert_eq!(after("syscall", "running"), None);
        let call = |number| format!("{number} 0x7f10 0x80 0x2");
        assert_eq!(after("syscall", &call(SYS_futex + 1)), None);
        assert_eq!(after("syscall", &call(SYS_futex)), Some(Sleep::On(0x7f10)));
        assert_eq!(after("stat", "7 (a) t 1"), None);
        fs::remove_dir_all(&task.0).unwrap();
        assert!(task.has_exited());
    }
}
