//! The man page and the completions.

use std::fs::File;
use std::process::{Command, Output};

const FUTEXKIT: &str = env!("CARGO_BIN_EXE_futexkit");

fn stdout(command: &mut Command) -> String {
    let Output {
        status,
        stdout,
        stderr,
    } = command.output().unwrap();
    assert!(status.success(), "{}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

#[test]
fn man_page_has_each_listed_flag_under_its_subcommand() {
    let page = stdout(Command::new(FUTEXKIT).arg("man")).replace("\\-", "-");
    let mut checked = 0;
    for line in include_str!("../../dev/api/cli.txt").lines() {
        let words: Vec<_> = line.split(' ').collect();
        let flag = words.iter().find(|word| word.starts_with("--"));
        if let (Some(flag), false) = (flag, words[1].starts_with('-')) {
            let heading = format!("\"FUTEXKIT {}\"", words[1].to_uppercase());
            let section = page.split("\n.SH ").find(|it| it.starts_with(&heading));
            assert!(section.is_some_and(|it| it.contains(flag)), "no {line}");
            checked += 1;
        }
    }
    assert!(checked > 30, "the listing has only {checked} flags");
}

#[test]
fn bash_completes_subcommands_and_their_flags() {
    let complete = |words: &str| {
        let script = r#"source <("$0" completions bash); COMP_WORDS=(futexkit "$@"); COMP_CWORD=$#
            _futexkit futexkit "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[@]}""#;
        stdout((Command::new("bash").args(["-c", script, FUTEXKIT])).args(words.split(' ')))
    };
    assert_eq!(complete("stu"), "stuck\n");
    assert_eq!(complete("run --comp"), "--compare\n");
}

#[test]
fn unknown_shell_and_full_disk_are_named() {
    for (words, cause) in [
        ("completions dos", "zsh"),
        ("completions zsh", "No space left"),
        ("man", "No space left"),
    ] {
        let full = File::options().write(true).open("/dev/full").unwrap();
        let output = (Command::new(FUTEXKIT).args(words.split(' ')).stdout(full))
            .output()
            .unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && stderr.contains(cause),
            "{stderr}"
        );
        assert!(!stderr.contains("panicked"), "{stderr}");
    }
}
