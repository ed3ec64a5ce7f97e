//! `net`, `compare`, `advise` and `explain`.

mod advise;
mod compare;
mod explain;
mod net;
mod replay;

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

struct Outcome {
    status: i32,
    out: String,
    err: String,
}

impl Outcome {
    #[track_caller]
    fn ok(self) -> String {
        assert_eq!(self.status, 0, "{}", self.err);
        self.out
    }

    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("{}{}", self.out, self.err))
    }
}

/// Runs the program with `words`, split at spaces, and `input` on its standard input.
fn run_with(words: &str, input: &str) -> Outcome {
    let mut child = Command::new(env!("CARGO_BIN_EXE_jcoupling"))
        .args(words.split(' '))
        .env_remove("JCOUPLING_URL")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // A command that refuses its arguments does not read.
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    Outcome {
        status: output.status.code().unwrap(),
        out: String::from_utf8(output.stdout).unwrap(),
        err: String::from_utf8(output.stderr).unwrap(),
    }
}

fn run(words: &str) -> Outcome {
    run_with(words, "")
}
