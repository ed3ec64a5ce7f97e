//! The `jcoupling` command line.

mod exit;
mod models;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Messaging in which the caller picks thread, time and space coupling on every call.
#[derive(Debug, Parser)]
#[command(name = "jcoupling", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    #[command(flatten)]
    Models(models::Command),
}

#[tokio::main]
async fn main() -> ExitCode {
    exit::finish(match Cli::parse().command {
        Command::Models(command) => command.run().await,
    })
}
