//! `jcoupling hub`, and clients in processes of their own.

#[cfg(unix)]
mod failures;
mod operating;
#[path = "../../../transports/quic/tests/quic/relay.rs"]
mod relay;

use std::path::Path;
use std::process::Command;

use crate::support::{Running, jcoupling, run};

/// A hub's process, which is killed with SIGKILL when this is dropped.
struct Hub {
    process: Running,
    address: String,
    url: String,
}

impl Hub {
    fn start(data: &Path, listen: &str, more: &[&str]) -> Self {
        let mut command = jcoupling(&["hub", "--listen", listen, "--data", data.to_str().unwrap()]);
        let mut process = Running::start(command.args(more).env_remove("JCOUPLING_BACKEND"));
        let address = word_after(&process.await_complaint("listening on "), "listening on ");
        Self { process, address, url: std::fs::read_to_string(data.join("url")).unwrap() }
    }

    fn depth(&self, destination: &str) -> u64 {
        let bus = jcoupling::connect(&self.url).wait().unwrap();
        bus.lookup(&destination.parse().unwrap()).wait().unwrap().depth
    }
}

fn word_after(line: &str, lead: &str) -> String {
    line.split_once(lead).unwrap().1.split([';', ',', '/']).next().unwrap().to_owned()
}

fn client(url: &str, arguments: &[&str]) -> Command {
    let mut command = jcoupling(arguments);
    command.env("JCOUPLING_URL", url);
    command
}

/// The numbers below `count`, one on each line.
fn numbers(count: usize) -> String {
    (0..count).map(|n| format!("{n}\n")).collect()
}

fn send_numbers(url: &str, destination: &str, count: usize) {
    run(&mut client(url, &["send", destination, "--lines"]), numbers(count)).ok();
}
