//! Commands on the formal models and on the comparison of middleware.

mod net;
mod output;

use crate::exit::Failure;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Check, draw and export Petri nets, and synthesise adapters.
    #[command(subcommand)]
    Net(net::Command),
}

impl Command {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Net(command) => command.run(),
        }
    }
}
