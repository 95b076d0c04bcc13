//! A second copy of the crate, for scenes.c. It is built apart, with optimisation.

use std::thread;
use std::time::Duration;

use futexkit::ReentrantMutex;

static LOCK: ReentrantMutex<()> = ReentrantMutex::new(());

#[unsafe(no_mangle)]
pub extern "C" fn hold_for(millis: u64) {
    let _held = LOCK.lock(); // plug-in
    thread::sleep(Duration::from_millis(millis));
}
