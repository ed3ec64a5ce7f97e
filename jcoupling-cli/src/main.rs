//! The `jcoupling` command line.

mod bench;
mod bridge;
mod connection;
mod exit;
mod hub;
mod messaging;
mod models;
mod signals;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::exit::Failure;

const AFTER_HELP: &str = "\
Examples:
  jcoupling matrix
  export JCOUPLING_URL=local:///var/tmp/bus
  jcoupling send channel:orders 'two hammers'
  jcoupling receive channel:orders --count 1

--url, --transport and --transport-file may stand before or after the command.

Exit status: 0 done, 1 error, 2 bad usage or syntax, 3 timed out, 4 remote fault,
5 outcome unknown or short of the stage asked for.";

/// Messaging in which the caller picks thread, time and space coupling on every call.
#[derive(Debug, Parser)]
#[command(name = "jcoupling", version, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    #[command(flatten)]
    Messaging(messaging::Command),
    #[command(flatten)]
    Hub(hub::Command),
    #[command(flatten)]
    Bridge(bridge::Command),
    #[command(flatten)]
    Bench(bench::Command),
    #[command(flatten)]
    Models(models::Command),
    /// Print a script that completes commands and options in a shell.
    #[command(after_help = "Examples:\n  source <(jcoupling completions bash)\n  \
        jcoupling completions fish > ~/.config/fish/completions/jcoupling.fish")]
    Completions {
        /// The shell to write it for.
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
}

impl Command {
    async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Messaging(command) => command.run().await,
            Self::Hub(command) => command.run().await,
            Self::Bridge(command) => command.run().await,
            Self::Bench(command) => command.run().await,
            Self::Models(command) => command.run().await,
            Self::Completions { shell } => {
                // Through memory, because the generator panics if it cannot write.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "jcoupling", &mut script);
                Ok(io::stdout().write_all(&script)?)
            }
        }
    }
}

fn main() -> ExitCode {
    let words = connection::move_after_command(&Cli::command(), std::env::args_os().collect());
    exit::finish(run(Cli::parse_from(words).command))
}

fn run(command: Command) -> Result<(), Failure> {
    log_to_standard_error()?;
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if let Command::Hub(hub) = &command {
        runtime.worker_threads(hub.threads());
    }
    let runtime = runtime.enable_all().build()?;
    let result = runtime.block_on(command.run());
    // A thread may be stuck on an idle or full pipe, which must not hold up the exit.
    runtime.shutdown_background();
    result
}

fn log_to_standard_error() -> Result<(), Failure> {
    let filter = match std::env::var("JCOUPLING_LOG") {
        Ok(text) if !text.is_empty() => {
            text.parse().map_err(|cause| Failure::usage(format!("JCOUPLING_LOG is wrong: {cause}")))?
        }
        _ => Targets::new().with_target("jcoupling", Level::WARN),
    };
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
    tracing_subscriber::registry().with(lines).with(filter).init();
    Ok(())
}
