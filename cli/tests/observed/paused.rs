//! Switches profiling off, after one wait if it has an argument. It is built apart.

use std::time::Duration;

fn main() {
    let lock = futexkit::Mutex::new(());
    let _held = lock.lock();
    if std::env::args().len() > 1 {
        assert!(lock.try_lock_for(Duration::from_millis(1)).is_none());
    }
    futexkit::observe::set_profiling(false);
    println!("ready");
    let _ = std::io::stdin().read_line(&mut String::new());
}
