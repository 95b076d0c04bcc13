//! `futexkit man` and `futexkit completions`, which are both made of the flags' own help.

use std::io::{self, Write};

use anyhow::Context;
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

/// Prints one page, with a section for each subcommand.
pub fn man(command: Command) -> anyhow::Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let mut page = Vec::new();
    let top = Man::new(command.clone());
    top.render_title(&mut page)?;
    top.render_name_section(&mut page)?;
    top.render_synopsis_section(&mut page)?;
    top.render_description_section(&mut page)?;
    top.render_options_section(&mut page)?;
    for subcommand in command.get_subcommands() {
        let (man, mut section) = (Man::new(subcommand.clone()), Vec::new());
        man.render_synopsis_section(&mut section)?;
        man.render_description_section(&mut section)?;
        man.render_options_section(&mut section)?;
        if subcommand.get_after_long_help().is_some() || subcommand.get_after_help().is_some() {
            man.render_extra_section(&mut section)?;
        }
        writeln!(
            page,
            ".SH \"FUTEXKIT {}\"",
            subcommand.get_name().to_uppercase()
        )?;
        page.extend(
            String::from_utf8(section)?
                .replace("\n.SH ", "\n.SS ")
                .bytes(),
        );
    }
    print(&page)
}

/// Prints the script that makes `shell` complete the command.
pub fn completions(mut command: Command, shell: Shell) -> anyhow::Result<()> {
    // The generator panics if a write fails.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "futexkit", &mut script);
    print(&script)
}

fn print(text: &[u8]) -> anyhow::Result<()> {
    (io::stdout().write_all(text)).context("cannot write to standard output")
}
