//! A slow lock and a possible deadlock, as `futexkit::checked` shows them.

#[cfg(all(feature = "checked", not(futexkit_loom)))]
fn main() {
    use futexkit::checked::{self, Mutex};
    use std::{thread, time::Duration};

    static ACCOUNTS: Mutex<u32> = Mutex::named("accounts", 0);
    static AUDIT: Mutex<u32> = Mutex::named("audit", 0);

    let deposit = || {
        let mut total = ACCOUNTS.lock();
        thread::sleep(Duration::from_millis(5));
        *total += 1;
        *AUDIT.lock() += 1;
    };
    thread::scope(|s| {
        for _ in 0..4 {
            s.spawn(deposit);
        }
    });

    let audit = AUDIT.lock();
    println!("{}\n", checked::report());
    checked::set_handler(|cycle| println!("{cycle}"));
    assert_eq!(*audit, *ACCOUNTS.lock());
}

#[cfg(not(all(feature = "checked", not(futexkit_loom))))]
fn main() {
    eprintln!("run this example with --features checked");
    std::process::exit(2);
}
