//! Running the `jcoupling` program from a test.

#![allow(dead_code, reason = "which helpers are used differs between platforms")]

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use serde_json::Value;

/// How long anything may take before a test calls it hung.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// The program with these arguments, and none of its variables from the environment.
pub fn jcoupling(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_jcoupling"));
    command.args(arguments);
    for variable in ["JCOUPLING_URL", "JCOUPLING_TRANSPORT_FILE", "JCOUPLING_LOG"] {
        command.env_remove(variable);
    }
    command
}

/// Runs a command to its end, with this on its standard input.
#[track_caller]
pub fn run(command: &mut Command, input: impl Into<Vec<u8>>) -> Finished {
    let mut running = Running::start(command);
    let (mut stdin, input) = (running.stdin.take().unwrap(), input.into());
    // A command that refuses its arguments does not read.
    thread::spawn(move || stdin.write_all(&input));
    running.finish()
}

/// Asks until the answer is yes, for a state that no event announces.
#[track_caller]
pub fn eventually(what: &str, mut is_so: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < PATIENCE, "waited in vain until {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

#[derive(Debug)]
pub struct Finished {
    /// `None` if a signal ended it.
    pub status: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Finished {
    /// Standard output, given that the command succeeded.
    #[track_caller]
    pub fn ok(&self) -> &str {
        assert_eq!(self.status, Some(0), "{}", self.stderr);
        self.text()
    }

    /// Asserts the exit status, and a part of standard error.
    #[track_caller]
    pub fn failed(&self, status: i32, complaint: &str) -> &Self {
        assert_eq!(self.status, Some(status), "{}", self.stderr);
        assert!(self.stderr.contains(complaint), "no {complaint:?} in: {}", self.stderr);
        self
    }

    #[track_caller]
    pub fn text(&self) -> &str {
        str::from_utf8(&self.stdout).unwrap()
    }

    /// Standard output as a JSON value a line.
    #[track_caller]
    pub fn json_lines(&self) -> Vec<Value> {
        self.text().lines().map(|line| serde_json::from_str(line).expect(line)).collect()
    }
}

/// A process that is killed when this is dropped. Nothing reads its standard output until a test asks.
pub struct Running {
    child: Child,
    pub stdin: Option<ChildStdin>,
    pub stdout: Option<ChildStdout>,
    output_lines: Option<mpsc::Receiver<Vec<u8>>>,
    error_lines: mpsc::Receiver<Vec<u8>>,
    errors_seen: Vec<u8>,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (stdin, stdout) = (child.stdin.take(), child.stdout.take());
        let error_lines = lines_of(child.stderr.take().unwrap());
        Self { child, stdin, stdout, output_lines: None, error_lines, errors_seen: Vec::new() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn write(&mut self, input: &str) {
        self.stdin.as_mut().unwrap().write_all(input.as_bytes()).unwrap();
    }

    /// The next line of standard output, without its newline.
    #[track_caller]
    pub fn read_line(&mut self) -> String {
        self.start_reading();
        let line = self.output_lines.as_ref().unwrap().recv_timeout(PATIENCE).expect("a line of output");
        String::from_utf8(line).unwrap().trim_end_matches('\n').to_owned()
    }

    /// Reads standard error up to a line that has this in it, and returns that line.
    #[track_caller]
    pub fn await_complaint(&mut self, part: &str) -> String {
        loop {
            let Ok(line) = self.error_lines.recv_timeout(PATIENCE) else {
                panic!("no {part:?} in: {}", String::from_utf8_lossy(&self.errors_seen));
            };
            self.errors_seen.extend(&line);
            let line = String::from_utf8_lossy(&line);
            if line.contains(part) {
                return line.into_owned();
            }
        }
    }

    /// Sends a signal, such as `INT` or `TERM`.
    pub fn signal(&self, name: &str) {
        signal(name, &self.id().to_string());
    }

    /// Sends a second Ctrl-C, late enough not to be taken for an echo of the one that has been heard.
    pub fn interrupt_again(&self) {
        thread::sleep(Duration::from_millis(110));
        self.signal("INT");
    }

    /// Waits for the exit, and returns the output that has not been read.
    #[track_caller]
    pub fn finish(mut self) -> Finished {
        self.start_reading();
        eventually("the command ends", || self.child.try_wait().unwrap().is_some());
        self.errors_seen.extend(self.error_lines.iter().flatten());
        Finished {
            status: self.child.wait().unwrap().code(),
            stdout: self.output_lines.iter().flatten().flatten().collect(),
            stderr: String::from_utf8_lossy(&self.errors_seen).into_owned(),
        }
    }

    fn start_reading(&mut self) {
        if let Some(stdout) = self.stdout.take() {
            self.output_lines = Some(lines_of(stdout));
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Sends a signal to a process id, or with a minus sign to a process group.
pub fn signal(name: &str, target: &str) {
    assert!(Command::new("sh").args(["-c", "kill -$0 $1", name, target]).status().unwrap().success());
}

fn lines_of(pipe: impl Read + Send + 'static) -> mpsc::Receiver<Vec<u8>> {
    let (lines, receiver) = mpsc::channel();
    thread::spawn(move || {
        let (mut pipe, mut line) = (BufReader::new(pipe), Vec::new());
        while pipe.read_until(b'\n', &mut line).is_ok_and(|length| length > 0) {
            let _ = lines.send(std::mem::take(&mut line));
        }
    });
    receiver
}
