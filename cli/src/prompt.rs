//! Questions to the user. They go to standard error, so that standard output stays the result.

use std::io::{self, IsTerminal, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use pulsar_operations::input;
use zeroize::Zeroizing;

/// Fails unless `--yes` was given or the user agrees.
pub fn confirm(question: &str, yes: bool) -> Result<()> {
    if yes {
        return Ok(());
    }
    ensure!(
        io::stdin().is_terminal(),
        "there is no terminal to ask \"{question}\"; add --yes to agree"
    );
    write!(io::stderr(), "{question} [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    ensure!(
        matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"),
        "stopped; nothing was done"
    );
    Ok(())
}

/// Like [`confirm`], and shows what is being agreed to.
pub fn confirm_after(summary: &str, question: &str, yes: bool) -> Result<()> {
    writeln!(io::stderr(), "{summary}\n")?;
    confirm(question, yes)
}

/// The first line of `file`, or else what the user types.
pub fn password(file: Option<&Path>) -> Result<Zeroizing<String>> {
    match file {
        Some(file) => Ok(input::read_password(file)?),
        None => {
            hidden("Password: ").context("the wallet's password is needed; give --password-file")
        }
    }
}

/// Like [`password`], but typed twice and never empty.
pub fn new_password(file: Option<&Path>) -> Result<Zeroizing<String>> {
    let chosen = match file {
        Some(_) => password(file)?,
        None => {
            let first = hidden("New password: ").context("give the new password in a file")?;
            ensure!(first == hidden("Once more: ")?, "the two passwords differ; try again");
            first
        }
    };
    ensure!(!chosen.is_empty(), "the new password is empty; choose another");
    Ok(chosen)
}

/// Reads a line without showing it.
pub fn hidden(prompt: &str) -> Result<Zeroizing<String>> {
    ensure!(io::stdin().is_terminal(), "there is no terminal to ask at");
    Ok(rpassword::prompt_password(prompt)?.into())
}
