//! What the loader runs before `main` and at exit.

use crate::{bypass, cond, observe, watch};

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
    observe::finish();
}
