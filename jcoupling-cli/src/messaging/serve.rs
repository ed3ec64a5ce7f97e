//! `serve`.

use std::ffi::{OsStr, OsString};
use std::io;
use std::num::NonZeroUsize;
use std::path::Path;
use std::process::Stdio;

use jcoupling::{Bus, Delivery, Fault};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::source::Source;
use crate::connection::Connection;
use crate::exit::{Failure, note};
use crate::signals::Interrupts;

/// The code of the fault for a command that did not succeed.
const FAILED: &str = "command-failed";
/// How much of its standard error the fault carries.
const MAX_COMPLAINT: usize = 1 << 20;

const EXAMPLES: &str = "\
Examples:
  jcoupling serve channel:shout -- tr a-z A-Z
  jcoupling serve channel:thumbnails --concurrency 4 -- convert - -resize 200x200 -
  jcoupling serve channel:jobs --count 1 -- sh -c 'cat > \"job-$JCOUPLING_MESSAGE_ID\"'";

/// Run a command for each message, and respond with its output.
///
/// The command runs with no shell and gets the body on standard input. A non-zero exit is a fault
/// that carries its standard error. Ctrl-C lets the running commands finish; a second one stops them.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Serve {
    #[command(flatten)]
    source: Source,
    /// How many commands run at once. One keeps the order.
    #[arg(long, value_name = "N", default_value = "1")]
    concurrency: NonZeroUsize,
    /// The program and its arguments.
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    connection: Connection,
}

impl Serve {
    pub async fn run(self) -> Result<(), Failure> {
        if is_missing(&self.command[0]) {
            return Err(self.cannot_run("there is no such program"));
        }
        self.connection.with_bus(async |bus| self.serve(bus).await).await
    }

    async fn serve(&self, bus: &Bus) -> Result<(), Failure> {
        let mut interrupts = Interrupts::listen()?;
        let receiver = super::unless_interrupted(self.source.open(bus)).await?;
        let (stop, mut jobs, mut received) = (watch::Sender::new(()), JoinSet::new(), 0);
        let mut result = loop {
            if self.source.remaining(received) == 0 && jobs.is_empty() {
                break Ok(());
            }
            let has_room = self.source.remaining(received) > 0 && jobs.len() < self.concurrency.get();
            let delivery = tokio::select! {
                biased;
                () = interrupts.next() => break Ok(()),
                Some(_) = jobs.join_next() => continue,
                delivery = receiver.receive(), if has_room => delivery,
                result = self.source.timed_out(bus, received), if jobs.is_empty() => break result,
            };
            match delivery.map_err(Failure::from).and_then(|delivery| self.start(delivery)) {
                Ok((child, delivery)) => jobs.spawn(job(child, delivery, bus.options().max_body, stop.subscribe())),
                Err(failure) => break Err(failure),
            };
            received += 1;
        };
        // What was fetched ahead goes back now. Closing the bus reports any failure to flush.
        drop(receiver.close());
        if !jobs.is_empty() {
            note(format_args!("waiting for running commands ({}); interrupt to stop them", jobs.len()));
        }
        while !jobs.is_empty() {
            tokio::select! {
                _ = jobs.join_next() => {}
                () = interrupts.next() => {
                    stop.send_replace(());
                    result = result.and(Err(Failure::error("interrupted: the running commands were stopped")));
                }
            }
        }
        result
    }

    /// A program that cannot start is no fault of the message, which goes back.
    fn start(&self, delivery: Delivery) -> Result<(Child, Delivery), Failure> {
        let mut command = Command::new(&self.command[0]);
        command
            .args(&self.command[1..])
            .env("JCOUPLING_MESSAGE_ID", delivery.id().to_string().replace('\0', "\u{fffd}"))
            .env("JCOUPLING_ATTEMPT", delivery.attempt().to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true);
        // A terminal sends Ctrl-C to the whole group, which would end the work that is to be drained.
        #[cfg(unix)]
        command.process_group(0);
        match command.spawn() {
            Ok(child) => Ok((child, delivery)),
            Err(error) => {
                delivery.release();
                Err(self.cannot_run(error))
            }
        }
    }

    fn cannot_run(&self, cause: impl std::fmt::Display) -> Failure {
        Failure::error(format!("cannot run {}: {cause}", self.command[0].display()))
    }
}

/// Catches a mistyped program at once, and not at the first message.
fn is_missing(program: &OsStr) -> bool {
    match std::env::var_os("PATH") {
        Some(_) if !cfg!(unix) => false,
        _ if program.as_encoded_bytes().contains(&b'/') => !Path::new(program).exists(),
        Some(folders) => !std::env::split_paths(&folders).any(|folder| folder.join(program).exists()),
        None => false,
    }
}

async fn job(child: Child, delivery: Delivery, max_body: usize, mut stop: watch::Receiver<()>) {
    let answer = tokio::select! {
        answer = converse(child, delivery.body(), max_body) => answer,
        _ = stop.changed() => return delivery.release(),
    };
    let id = delivery.id().clone();
    let settled = match answer {
        Ok(output) => delivery.respond(output),
        Err(fault) => {
            // The rest of the text is the command's standard error, which has been passed on.
            note(format_args!("message {id}: {}", fault.text().lines().next().unwrap_or_default()));
            delivery.fail(fault)
        }
    };
    if let Err(error) = settled.await {
        note(format_args!("message {id}: {error}"));
    }
}

/// Feeds the command and reads both its outputs at once, so that no full pipe can stall it.
async fn converse(mut child: Child, body: &[u8], max_body: usize) -> Result<Vec<u8>, Fault> {
    let (Some(mut stdin), Some(stdout), Some(stderr)) = (child.stdin.take(), child.stdout.take(), child.stderr.take())
    else {
        unreachable!("all three are piped");
    };
    let feed = async move {
        // The command need not read its input.
        let _ = stdin.write_all(body).await;
        drop(stdin);
        std::future::pending().await
    };
    let listen = async {
        tokio::try_join!(response(stdout, max_body), complaint(stderr, max_body.min(MAX_COMPLAINT)), child.wait())
    };
    let heard = tokio::select! {
        heard = listen => heard,
        never = feed => never,
    };
    let (output, complaint, status) = heard.map_err(|error| Fault::new(FAILED, error.to_string()))?;
    if status.success() {
        return Ok(output);
    }
    let text = format!("the command ended with {status}\n{}", String::from_utf8_lossy(&complaint));
    Err(Fault::new(FAILED, text.trim_end()).with_body(complaint))
}

async fn response(stdout: impl AsyncRead + Unpin, limit: usize) -> io::Result<Vec<u8>> {
    let mut output = Vec::new();
    stdout.take((limit as u64).saturating_add(1)).read_to_end(&mut output).await?;
    if output.len() > limit {
        return Err(io::Error::other(format!("the command's output is over the limit of {limit} bytes (max_body)")));
    }
    Ok(output)
}

/// Passes standard error on, and returns its beginning.
async fn complaint(mut stderr: impl AsyncRead + Unpin, limit: usize) -> io::Result<Vec<u8>> {
    let (mut kept, mut chunk, mut ours) = (Vec::new(), vec![0; 8192], tokio::io::stderr());
    while let length @ 1.. = stderr.read(&mut chunk).await? {
        kept.extend_from_slice(&chunk[..length.min(limit - kept.len())]);
        // Losing the log is no reason to fail the message.
        let _ = ours.write_all(&chunk[..length]).await;
        let _ = ours.flush().await;
    }
    Ok(kept)
}
