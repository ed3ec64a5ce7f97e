//! The fault campaign. `scripts/chaos` runs it, and `docs/reliability.md` describes it.

mod campaign;
mod checker;
mod history;
mod planted;
mod route;
mod soak;
mod stage;
mod trial;
mod worker;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use futures_util::future::try_join_all;
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};

use crate::campaign::Campaign;
use crate::stage::Programs;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Kills, freezes and partitions servers and clients under load, and checks what they recorded.
///
/// With no command, it runs the campaign and then the planted bugs.
#[derive(Parser)]
#[command(name = "chaos", bin_name = "scripts/chaos")]
struct Arguments {
    #[command(flatten)]
    programs: Programs,
    #[command(flatten)]
    campaign: Campaign,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run the campaign alone.
    Campaign(Campaign),
    /// Show that the checker catches bugs that are planted in the transport.
    Planted,
    /// Keep a steady load on a durable hub, and say whether memory stays level.
    Soak(soak::Soak),
    /// Print the history that a failed run left.
    Show { history: PathBuf },
    #[command(hide = true)]
    Worker,
}

fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(true) => return ExitCode::SUCCESS,
        Ok(false) => {}
        Err(error) => eprintln!("chaos: {error}"),
    }
    ExitCode::FAILURE
}

fn run(arguments: Arguments) -> Result<bool> {
    let is_worker = matches!(arguments.command, Some(Command::Worker));
    if is_worker {
        // A panic in one of the library's own tasks must not go unnoticed.
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            report(panic);
            std::process::exit(101);
        }));
    }
    Builder::new_multi_thread().worker_threads(2).enable_all().build()?.block_on(async {
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        // Dropping the run ends its processes, and removes its folder.
        tokio::select! {
            passed = dispatch(arguments) => passed,
            _ = interrupt.recv() => Err("interrupted".into()),
            _ = terminate.recv() => Err("terminated".into()),
        }
    })
}

async fn dispatch(Arguments { programs, campaign, command }: Arguments) -> Result<bool> {
    let run_all = async |campaign: &Campaign| -> Result<bool> {
        let verdicts = try_join_all(campaign.transport.iter().map(|&it| campaign.run(it, &programs))).await?;
        Ok(!verdicts.contains(&false))
    };
    match command {
        None => Ok(run_all(&campaign).await? & planted::run(&programs, campaign.seed).await?),
        Some(Command::Campaign(campaign)) => run_all(&campaign).await,
        Some(Command::Planted) => planted::run(&programs, campaign.seed).await,
        Some(Command::Soak(soak)) => soak.run(&programs).await,
        Some(Command::Show { history }) => {
            let (mut output, mut is_open) = (std::io::BufWriter::new(std::io::stdout()), true);
            let mut reader = history::Reader::open(&history).map_err(|why| format!("{}: {why}", history.display()))?;
            reader.catch_up(|record| is_open = is_open && writeln!(output, "{record}").is_ok()).map(|()| true)
        }
        Some(Command::Worker) => worker::run().await.map(|()| true),
    }
}
