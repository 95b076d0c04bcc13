//! A thread in each wait that uses the library's queue, for ever. A name that ends in `-c` is that
//! of a cancellable form. The data types differ, so that each generic function has one caller and
//! is inlined as it would be in a small program.

use std::thread;
use std::time::Duration;

use futexkit::channel::{Select, bounded, unbounded};
use futexkit::{AsyncMutex, Cancel, Condvar, Monitor, Mutex, Semaphore};

fn spawn<T>(name: &str, body: impl FnOnce(&Cancel) -> T + Send + 'static) {
    let thread = thread::Builder::new().name(name.into());
    thread.spawn(|| drop(body(&Cancel::new()))).unwrap();
}

fn main() {
    spawn("send", |_| bounded(0).0.send(0_u8));
    spawn("send-c", |it| {
        bounded(0).0.send_cancellable(0_u16, it, None)
    });
    spawn("recv", |_| unbounded::<u32>().1.recv());
    spawn("recv-c", |it| {
        bounded::<u64>(0).1.recv_cancellable(it, None)
    });
    spawn("iter", |_| bounded::<i8>(1).1.iter().count());
    spawn("select", |it| {
        let (_sender, receiver) = unbounded::<i16>();
        let select = Select::new().recv(&receiver, drop);
        select.cancelled(it, || ()).select();
    });
    spawn("cancel", |it| it.wait());
    spawn("cancel-for", |it| it.wait_for(Duration::from_secs(3600)));
    spawn("async-mutex", |_| {
        let mutex = AsyncMutex::new(());
        drop((mutex.lock(), mutex.lock()));
    });
    spawn("condvar", |_| {
        Condvar::new().wait(&mut Mutex::new(0_u8).lock())
    });
    spawn("condvar-c", |it| {
        Condvar::new().wait_cancellable(&mut Mutex::new(0_u16).lock(), it, None)
    });
    spawn("permit", |_| drop(Semaphore::new(0).permit()));
    spawn("permit-c", |it| {
        Semaphore::new(0).permit_cancellable(it, None).is_ok()
    });
    spawn("when", |_| drop(Monitor::new(false).lock_when(|&on| on)));
    spawn("when-c", |it| {
        Monitor::new(false)
            .lock_when_cancellable(|&on| on, it, None)
            .is_ok()
    });
    spawn("until", |_| Monitor::new(false).lock().wait_until(|&on| on));
    spawn("until-c", |it| {
        Monitor::new(false)
            .lock()
            .wait_until_cancellable(|&on| on, it, None)
    });
    thread::sleep(Duration::from_secs(300));
}
