//! Commands that send, receive and manage messages.

mod collect;
mod dead;
mod inspect;
mod json;
mod lines;
mod matrix;
mod output;
mod receive;
mod remove;
mod selector;
mod send;
mod serve;
mod source;
mod table;

use crate::exit::Failure;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    Matrix(matrix::Matrix),
    Send(send::Send),
    Receive(receive::Receive),
    Serve(serve::Serve),
    Collect(collect::Collect),
    Inspect(inspect::Inspect),
    Remove(remove::Remove),
    Dead(dead::Dead),
    Selector(selector::TrySelector),
}

impl Command {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Matrix(command) => command.run().await,
            Self::Send(command) => command.run().await,
            Self::Receive(command) => command.run().await,
            Self::Serve(command) => command.run().await,
            Self::Collect(command) => command.run().await,
            Self::Inspect(command) => command.run().await,
            Self::Remove(command) => command.run().await,
            Self::Dead(command) => command.run().await,
            Self::Selector(command) => command.run().await,
        }
    }
}

/// Awaits a call that can be cancelled safely, and cancels it at Ctrl-C.
async fn unless_interrupted<T>(call: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    tokio::select! {
        result = call => result,
        () = crate::signals::interrupted()? => Err(Failure::error("interrupted")),
    }
}
