//! The `jcoupling` command line.

mod bench;
mod bridge;
mod connection;
mod exit;
mod hub;
mod messaging;
mod models;
mod signals;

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
    Messaging(messaging::Command),
    #[command(flatten)]
    Hub(hub::Command),
    #[command(flatten)]
    Bridge(bridge::Command),
    #[command(flatten)]
    Bench(bench::Command),
    #[command(flatten)]
    Models(models::Command),
}

#[tokio::main]
async fn main() -> ExitCode {
    exit::finish(match Cli::parse().command {
        Command::Messaging(command) => command.run().await,
        Command::Hub(command) => command.run().await,
        Command::Bridge(command) => command.run().await,
        Command::Bench(command) => command.run().await,
        Command::Models(command) => command.run().await,
    })
}
