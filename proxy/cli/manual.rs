//! Shell completions and man pages, made from the command line's own definition.

use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
pub use clap_complete::Shell;

use super::Cli;
use super::output::say;

pub fn print_completions(shell: Shell) -> Result<()> {
    // The script goes to a buffer, since the generator panics if `head` closes its output.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "ottergate", &mut script);
    say(String::from_utf8(script)?);
    Ok(())
}

pub fn write_pages(folder: &Path) -> Result<()> {
    let cannot_write = || format!("cannot write into {}", folder.display());
    std::fs::create_dir_all(folder).with_context(cannot_write)?;
    clap_mangen::generate_to(Cli::command(), folder).with_context(cannot_write)
}
