//! The command line, one file for each subcommand.

mod backup;
mod move_store;
mod rate;
mod serve;
mod settings;
mod table;
mod verify;

use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;

/// A live relay service with metering and billing built in.
#[derive(Parser)]
#[command(name = "relaymeter", version)]
enum Command {
    Serve(serve::Serve),
    Rate(rate::Rate),
    Verify(verify::Verify),
    Backup(backup::Backup),
    MoveStore(move_store::MoveStore),
}

pub fn run() -> ExitCode {
    let command = Command::parse();
    let outcome = tokio::runtime::Runtime::new().map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(dispatch(command));
        // A name lookup or a GStreamer call that hangs must not keep the process alive.
        runtime.shutdown_timeout(Duration::from_millis(500));
        outcome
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
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn dispatch(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Serve(command) => command.run().await,
        Command::Rate(command) => command.run(),
        Command::Verify(command) => command.run().await,
        Command::Backup(command) => command.run().await,
        Command::MoveStore(command) => command.run().await,
    }
}
