//! `jcoupling advise`: from requirements to patterns.

use jcoupling::{Pattern, Space, Thread, Time};
use serde_json::json;

use super::output::{print, print_json};
use super::profile::Profile;
use super::table::{CREDIT, Row};
use crate::exit::Failure;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// Whether the sender may wait: blocking or non-blocking.
    #[arg(long, value_name = "THREAD")]
    send: Option<Thread>,
    /// Whether the receiver may wait: blocking or non-blocking.
    #[arg(long, value_name = "THREAD")]
    receive: Option<Thread>,
    /// Whether both ends are there at once: coupled or decoupled.
    #[arg(long)]
    time: Option<Time>,
    /// The kinds of destination that would do: address, channel, topic.
    #[arg(long, value_delimiter = ',')]
    space: Vec<Space>,
    /// Links come and go, so a send must neither wait nor need the receiver to be there.
    #[arg(long)]
    intermittent: bool,
    /// Receivers are added and swapped without the sender knowing.
    #[arg(long)]
    changing_receivers: bool,
    /// Only one receiver may get each message.
    #[arg(long)]
    single_copy: bool,
    /// Further rows of the table: M1 multicast, M2 join, R1 ack on receipt, R2 ack after processing,
    /// R3 response, R4 fault, R5 blocking for the reply, R6 reply through a handle.
    #[arg(long, value_name = "ROW", value_delimiter = ',', value_parser = extra)]
    needs: Vec<Row>,
    /// Print one JSON object.
    #[arg(long)]
    json: bool,
}

fn extra(id: &str) -> Result<Row, &'static str> {
    let mut extras = Row::ALL.into_iter().skip(Row::Multicast as usize);
    extras.find(|row| row.id().eq_ignore_ascii_case(id.trim())).ok_or("use M1, M2 or R1 to R6")
}

type Requirement<'a> = (String, Box<dyn Fn(Pattern) -> bool + 'a>);

impl Arguments {
    /// Each requirement that was given, with its flag.
    fn requirements(&self) -> Vec<Requirement<'_>> {
        fn given<'a>(flag: &str, is_given: bool, fits: impl Fn(Pattern) -> bool + 'a) -> Option<Requirement<'a>> {
            is_given.then(|| (format!("--{flag}"), Box::new(fits) as _))
        }
        let never_waits = |p: Pattern| p.send() == Thread::NonBlocking && p.time() == Time::Decoupled;
        let all = [
            given("send", self.send.is_some(), |p| self.send == Some(p.send())),
            given("receive", self.receive.is_some(), |p| self.receive == Some(p.receive())),
            given("time", self.time.is_some(), |p| self.time == Some(p.time())),
            given("space", !self.space.is_empty(), |p| self.space.contains(&p.space())),
            given("intermittent", self.intermittent, never_waits),
            given("changing-receivers", self.changing_receivers, |p| p.space() != Space::Address),
            given("single-copy", self.single_copy, |p| p.space() != Space::Topic),
        ];
        all.into_iter().flatten().collect()
    }
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let requirements = arguments.requirements();
    let fitting = |skipped: Option<usize>| {
        let kept = requirements.iter().enumerate().filter(move |(index, _)| Some(*index) != skipped);
        Pattern::ALL.into_iter().filter(move |pattern| kept.clone().all(|(_, (_, fits))| fits(*pattern)))
    };
    let profiles: Vec<_> = fitting(None).map(|pattern| Profile::new(pattern, &arguments.needs)).collect();
    if profiles.is_empty() {
        let flags = || requirements.iter().map(|requirement| requirement.0.as_str());
        let blamed = flags().enumerate().filter(|(index, _)| fitting(Some(*index)).next().is_some());
        let blamed: Vec<_> = blamed.map(|(_, flag)| flag).collect();
        let blamed = if blamed.is_empty() { flags().collect() } else { blamed };
        return Err(Failure::usage(format!("no pattern fits: {} are at odds", blamed.join(" and "))));
    }
    if arguments.json {
        return print_json(&json!({ "patterns": profiles, "source": CREDIT }));
    }
    let described = profiles.iter().map(|profile| format!("{}\n{}\n", profile.title(), profile.support_and_call()));
    print(&(described.collect::<String>() + &Profile::footnote()))
}
