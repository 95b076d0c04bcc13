//! What the loader runs before `main` and at exit.

use crate::{bypass, cond, mode, observe, watch};

#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = start;

#[used]
#[unsafe(link_section = ".fini_array")]
static FINISH: extern "C" fn() = finish;

extern "C" fn start() {
    bypass::start();
    cond::start();
    observe::start();
    watch::start();
}

extern "C" fn finish() {
    watch::finish();
    match mode::is_watched() {
        true => watch::aside(observe::finish),
        false => observe::finish(),
    }
}
