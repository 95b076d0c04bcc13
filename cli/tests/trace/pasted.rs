//! Logs that have been through a mail program, a container runtime, syslog, grep or a web page.

use super::*;

/// `#` stands for the number of the line, and `%` for a second that changes with it.
const PREFIXES: [&str; 18] = [
    "> ",
    ">",
    " > > ",
    "api-1  | ",
    "web.1 | ",
    "pod-7 ",
    "\x1b[36mapi-1  |\x1b[0m ",
    "2026-03-01T09:15:%.1234567Z ",
    "[09:15:%] ",
    "2026-03-01T09:15:%.123456789+01:00 stderr F ",
    "Mar  1 09:15:% host strace[812]: ",
    "[   %.345678] host app(pam)[812]: ",
    "logs/strace.log:#:",
    "\x1b[32m\x1b[K#\x1b[m\x1b[K:",
    "strace.log.1:#:",
    "strace.log-#-",
    "    #\t",
    "\"odd\" (prefix) <é> # | ",
];

fn prefixed(log: &str, prefix: &str) -> String {
    let line = |(at, line): (usize, _)| {
        let prefix = prefix.replace('#', &(at + 1).to_string());
        format!(
            "{}{line}\n",
            prefix.replace('%', &format!("{:02}", at % 60))
        )
    };
    log.lines().enumerate().map(line).collect()
}

#[test]
fn any_prefix_and_any_space_give_the_clean_logs_summary() {
    for name in [
        "file.log",
        "verbose.log",
        "raw.log",
        "quiet.log",
        "plain.log",
    ] {
        let log = recorded(name);
        let expected = summary(&log);
        for prefix in PREFIXES {
            assert_eq!(
                summary(prefixed(&log, prefix)),
                expected,
                "{name} {prefix:?}"
            );
        }
        for space in ["\u{a0}", "\u{202f}", "\u{200b} "] {
            assert_eq!(
                summary(log.replace(' ', space)),
                expected,
                "{name} {space:?}"
            );
        }
        let latin1 = log.bytes().map(|b| if b == b' ' { 0xa0 } else { b });
        assert_eq!(summary(latin1.collect::<Vec<_>>()), expected, "{name}");
    }
}

#[test]
fn a_quoted_log_keeps_its_threads_and_times_among_prose() {
    let report = summary(
        "It hangs in futex(2), after fork() and setup(x):
         > api-1  | 41    10:00:00.000000 futex(0x40, FUTEX_WAIT_PRIVATE, 2, NULL <unfinished ...>
         > api-1  | 42    10:00:00.249900 futex(0x40, FUTEX_WAKE_PRIVATE, 1) = 1 <0.000020>
         > api-1  | 41    10:00:00.250000 <... futex resumed>) = 0 <0.250000>",
    );
    assert_eq!(counts(&report["words"][0]), [1, 1, 0, 0, 0, 2]);
    assert_eq!(report["words"][0]["asleep_ns"], 250_000_000);
}

#[test]
fn grep_over_one_file_a_thread_keeps_the_threads() {
    let file = |tid| {
        let name = format!("split.{tid}");
        prefixed(&recorded(&name), &format!("{name}:#:"))
    };
    assert_is_the_scene(&summary([24108, 24111, 24127, 24129].map(file).concat()));
}

#[test]
fn a_number_from_the_program_is_no_thread_and_frames_and_dumps_are_no_calls() {
    let report = summary(
        "futex(0x10, FUTEX_WAKE, 1) = 0
 > /bin/a(futex_wake(int*)+0x1c) [0x11a9]
 | 00000  66 75 74 65 78 28 30 78  31 30 2c 20 30 78 31 2c  futex(0x10, 0x1, |
step 50 futex(0x10, FUTEX_WAKE, 1) = 0",
    );
    assert_eq!(counts(&report["words"][0]), [0, 2, 2, 0, 0, 1]);
    assert_eq!(report["unreadable"]["lines"], 0);
}

#[test]
fn a_log_that_a_terminal_has_wrapped_gives_the_clean_logs_summary() {
    for name in [
        "file.log",
        "verbose.log",
        "raw.log",
        "quiet.log",
        "plain.log",
    ] {
        let log = recorded(name);
        let expected = summary(&log);
        for (width, trims) in [72, 79, 80, 81, 95, 100, 120].map(|width| (width, width % 2 == 1)) {
            let pieces = log.lines().flat_map(|line| line.as_bytes().chunks(width));
            let pieces = pieces.map(|it| if trims { it.trim_ascii_end() } else { it });
            let wrapped = pieces.collect::<Vec<_>>().join(&b'\n');
            assert_eq!(summary(wrapped), expected, "{name} at {width}");
        }
    }
}

#[test]
fn the_programs_output_after_the_widest_line_is_not_part_of_it() {
    let report = summary("futex(0x7f0000002050, FUTEX_WAKE_PRIVATE, 1) = 1\n5 jobs done\n");
    assert_eq!(counts(&report["words"][0]), [0, 1, 0, 0, 0, 1]);
}
