//! Commands on the formal models and on the comparison of middleware.

mod advise;
mod compare;
mod explain;
mod net;
mod output;
mod profile;
mod table;

use crate::exit::Failure;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Probe transports, and put them beside seven published systems.
    Compare(compare::Arguments),
    /// Find the patterns that fit your requirements, and who supports them.
    Advise(advise::Arguments),
    /// Describe a pattern, and draw the sequence chart of a run, in memory unless you choose a transport.
    Explain(explain::Arguments),
    /// Check, draw and export Petri nets, and synthesise adapters.
    #[command(subcommand)]
    Net(net::Command),
}

impl Command {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Compare(arguments) => compare::run(&arguments).await,
            Self::Advise(arguments) => advise::run(&arguments),
            Self::Explain(arguments) => explain::run(&arguments).await,
            Self::Net(command) => command.run(),
        }
    }
}
