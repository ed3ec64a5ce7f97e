//! `net`, `compare`, `advise` and `explain`.

mod advise;
mod compare;
mod explain;
mod net;
mod replay;

use jcoupling::Bus;
use jcoupling::quic::{Hub, HubConfig};
use serde_json::Value;

use crate::support::{self, Finished, jcoupling};

/// Runs the program with `words`, split at spaces, and `input` on its standard input.
fn run_with(words: &str, input: &str) -> Finished {
    support::run(&mut jcoupling(&words.split(' ').collect::<Vec<_>>()), input)
}

fn run(words: &str) -> Finished {
    run_with(words, "")
}

impl Finished {
    /// The one object that the command printed.
    #[track_caller]
    fn report(&self) -> Value {
        serde_json::from_slice(&self.stdout).unwrap_or_else(|_| panic!("{}{}", self.text(), self.stderr))
    }
}

/// A hub on a free port, and the bus behind it.
fn hub() -> (Hub, Bus) {
    let (bus, mut config) = (jcoupling::connect("local://").wait().unwrap(), HubConfig::default());
    config.listen = "127.0.0.1:0".into();
    (Hub::start(&bus, config).wait().unwrap(), bus)
}
