//! The command line, one file for each subcommand.

mod access_key;
mod account;
mod apply;
mod backup;
mod bill;
mod client;
mod clock;
mod cue;
mod destination;
mod doctor;
mod estimate;
mod export;
mod failure;
mod guest;
mod hold;
mod import;
mod input;
mod internal;
mod invoice;
mod known_plans;
mod media;
mod move_store;
mod plan;
mod progress;
mod rate;
mod recording;
mod reload;
mod schedule;
mod serve;
mod settings;
mod table;
mod task;
mod task_file;
mod token;
mod values;
mod verify;
mod webhook;

use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser};

/// A live relay service with metering and billing built in.
#[derive(Parser)]
#[command(name = "relaymeter", version)]
enum Command {
    Serve(serve::Serve),
    Reload(reload::Reload),
    Task(task::Task),
    Apply(apply::Apply),
    Schedule(schedule::Schedule),
    Cue(Box<cue::Cue>),
    Input(Box<input::Input>),
    Guest(guest::Guest),
    Media(Box<media::Media>),
    Destination(destination::Destination),
    Recording(recording::Recording),
    Webhook(webhook::Webhook),
    Bill(bill::Bill),
    Export(export::Export),
    Account(Box<account::Account>),
    Invoice(invoice::Invoice),
    Plan(plan::Plan),
    Import(import::Import),
    Token(token::Token),
    AccessKey(access_key::AccessKey),
    Estimate(Box<estimate::Estimate>),
    Rate(rate::Rate),
    Doctor(doctor::Doctor),
    Verify(verify::Verify),
    Clock(clock::Clock),
    Backup(backup::Backup),
    Hold(hold::Hold),
    MoveStore(move_store::MoveStore),
    #[command(subcommand, hide = true)]
    Internal(internal::Internal),
    /// Print completions for a shell
    Completions {
        shell: clap_complete::Shell,
    },
}

pub fn run() -> ExitCode {
    // Before the command line is read, since it was written for the release that this one has just replaced.
    let outcome = crate::process::supervisor::resume().unwrap_or_else(|| match Command::parse() {
        Command::Serve(command) => command.run(),
        Command::Internal(role) => role.run(),
        command => on_a_runtime(dispatch(command)),
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {}", format!("{error:#}").lines().map(table::visible).collect::<Vec<_>>().join("\n"));
            ExitCode::from(failure::Exit::of(&error) as u8)
        }
    }
}

fn on_a_runtime(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(work);
    // A name lookup or a GStreamer call that hangs must not keep the process alive.
    runtime.shutdown_timeout(Duration::from_millis(500));
    outcome
}

async fn dispatch(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Reload(command) => command.run().await,
        Command::Task(command) => command.run().await,
        Command::Apply(command) => command.run().await,
        Command::Schedule(command) => command.run().await,
        Command::Cue(command) => command.run().await,
        Command::Input(command) => command.run().await,
        Command::Guest(command) => command.run().await,
        Command::Media(command) => command.run().await,
        Command::Destination(command) => command.run().await,
        Command::Recording(command) => command.run().await,
        Command::Webhook(command) => command.run().await,
        Command::Bill(command) => command.run().await,
        Command::Export(command) => command.run().await,
        Command::Account(command) => command.run().await,
        Command::Invoice(command) => command.run().await,
        Command::Plan(command) => command.run().await,
        Command::Import(command) => command.run().await,
        Command::Token(command) => command.run().await,
        Command::AccessKey(command) => command.run().await,
        Command::Estimate(command) => command.run().await,
        Command::Doctor(command) => command.run().await,
        Command::Rate(command) => command.run().await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "relaymeter", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
        Command::Serve(_) | Command::Internal(_) => unreachable!("these make their own runtimes"),
        Command::Verify(command) => command.run().await,
        Command::Clock(command) => command.run().await,
        Command::Backup(command) => command.run().await,
        Command::Hold(command) => command.run().await,
        Command::MoveStore(command) => command.run().await,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_options_clash() {
        <super::Command as clap::CommandFactory>::command().debug_assert();
    }
}
