//! Commands on the formal models and on the comparison of middleware.

mod advise;
mod compare;
mod explain;
mod net;
mod output;
mod profile;
mod table;

use crate::exit::Failure;

const COMPARE_EXAMPLES: &str = "\
Examples:
  jcoupling compare
  jcoupling compare --url local:// --url amqp://localhost --format html > comparison.html";

const ADVISE_EXAMPLES: &str = "\
Examples:
  jcoupling advise --intermittent --changing-receivers --single-copy
  jcoupling advise --time coupled --space topic --needs R3,R4";

const EXPLAIN_EXAMPLES: &str = "\
Examples:
  jcoupling explain C14
  jcoupling explain C17 --format svg > c17.svg";

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Probe transports, and put them beside seven published systems.
    #[command(after_help = COMPARE_EXAMPLES)]
    Compare(compare::Arguments),
    /// Find the patterns that fit your requirements, and who supports them.
    #[command(after_help = ADVISE_EXAMPLES)]
    Advise(advise::Arguments),
    /// Describe a pattern, and draw the sequence chart of a run, in memory unless you choose a transport.
    #[command(after_help = EXPLAIN_EXAMPLES)]
    Explain(explain::Arguments),
    /// Check, draw and export Petri nets, and synthesise adapters.
    #[command(subcommand, after_help = net::EXAMPLES)]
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
