//! Reads what the feature `observe` has noted in this process, as `futexkit stuck` would.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::panic::Location;

use futexkit::observe::Site;
use futexkit::observe::remote::{NOTE_TYPE, Remote, Thread};

/// The kernel's ID of the calling thread.
pub fn me() -> u32 {
    let task = fs::read_link("/proc/thread-self").unwrap();
    task.file_name().unwrap().to_str().unwrap().parse().unwrap()
}

/// `None` if the thread neither holds a lock nor waits for one.
pub fn of(thread: u32) -> Option<Thread> {
    unsafe extern "C" {
        /// The linker's name for the start of the program.
        static __ehdr_start: u8;
    }
    let memory = File::open("/proc/self/mem").unwrap();
    let read = |address, bytes: &mut [u8]| memory.read_exact_at(bytes, address).is_ok();
    // Linkers put the notes right after the headers.
    let (start, mut head) = ((&raw const __ehdr_start).addr() as u64, [0; 4096]);
    assert!(read(start, &mut head));
    let label = [&NOTE_TYPE.to_ne_bytes()[..], b"futexkit\0\0\0\0"].concat();
    let offset = head.windows(label.len()).position(|it| it == label);
    let data = start + (offset.expect("no note") + label.len()) as u64;
    let threads = Remote::at_note(data, read).unwrap().threads().unwrap();
    (threads.into_iter()).find(|it| it.id == thread && !it.has_exited)
}

/// Whether `site` is this line of the caller's file.
#[track_caller]
pub fn is_line(site: &Site, number: u32) -> bool {
    let here = Location::caller().file();
    matches!(site, Site::Source { file, line, .. } if file == here && *line == number)
}

/// Fails unless this thread holds just one lock, which it took on the caller's line.
#[track_caller]
pub fn taken_here<G>(guard: G) -> G {
    let holds = of(me()).expect("nothing is held").holds;
    let line = Location::caller().line();
    assert!(
        holds.len() == 1 && is_line(&holds[0].site, line),
        "{holds:?}"
    );
    guard
}

/// Runs `wait` in another thread, and drops `guard` once that is seen to wait on the caller's line.
#[track_caller]
pub fn waits_here<G>(guard: G, wait: impl FnOnce() + Send) {
    let (sender, receiver) = std::sync::mpsc::channel();
    let call = std::thread::scope(|scope| {
        let _guard = guard;
        scope.spawn(move || (sender.send(me()), wait()));
        let thread = receiver.recv().unwrap();
        (0..30_000).find_map(|_| {
            std::thread::sleep(std::time::Duration::from_millis(1));
            of(thread)?.wait
        })
    });
    let (site, line) = (call.expect("no wait").site, Location::caller().line());
    assert!(is_line(&site, line), "{site:?}");
}
