//! Commands that send, receive and manage messages.

use crate::exit::Failure;

#[derive(Debug, clap::Subcommand)]
pub enum Command {}

impl Command {
    pub async fn run(self) -> Result<(), Failure> {
        match self {}
    }
}
