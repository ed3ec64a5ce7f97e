//! The command that joins two transports.

use crate::exit::Failure;

#[derive(Debug, clap::Subcommand)]
pub enum Command {}

impl Command {
    pub async fn run(self) -> Result<(), Failure> {
        match self {}
    }
}
