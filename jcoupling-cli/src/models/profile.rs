//! What `advise` and `explain` say of one pattern.

use jcoupling::{Pattern, Space, Thread, Time};

use super::table::{CREDIT, Row, Support, systems_with};

#[derive(Debug, serde::Serialize)]
pub struct Profile {
    pub id: Pattern,
    send: Thread,
    receive: Thread,
    time: Time,
    space: Space,
    /// The paper's systems, by their published support.
    full: Vec<&'static str>,
    partial: Vec<&'static str>,
    rust: Vec<String>,
}

impl Profile {
    /// The pattern together with the `extras` among the rows M1 to R6.
    pub fn new(pattern: Pattern, extras: &[Row]) -> Self {
        let rows = [&Row::of(pattern), extras].concat();
        Self {
            id: pattern,
            send: pattern.send(),
            receive: pattern.receive(),
            time: pattern.time(),
            space: pattern.space(),
            full: systems_with(Support::Full, &rows),
            partial: systems_with(Support::Partial, &rows),
            rust: rust(pattern, extras),
        }
    }

    pub fn title(&self) -> String {
        let Self { id, send, receive, time, space, .. } = self;
        format!("{id}: {send} send, {receive} receive, time-{time}, {space}")
    }

    pub fn support_and_call(&self) -> String {
        let names = |systems: &[&str]| if systems.is_empty() { "none".to_owned() } else { systems.join(", ") };
        format!(
            "  in full:  {}\n  in part:  {}\n  in jcoupling, on every transport:\n    {}\n",
            names(&self.full),
            names(&self.partial),
            self.rust.join("\n    ")
        )
    }

    pub fn footnote() -> String {
        format!("Other systems are as published, not measured:\n{CREDIT}.")
    }
}

fn rust(pattern: Pattern, extras: &[Row]) -> Vec<String> {
    let needs = |row| extras.contains(&row);
    let wants_answer = needs(Row::Response);
    let call = match (needs(Row::Multicast), wants_answer, pattern.space()) {
        (true, ..) => "multicast([&to, &other], message)",
        (_, true, Space::Topic) => "gather(&to, message)",
        (_, true, _) => "request(&to, message)",
        _ => "send(&to, message)",
    };
    let until = if wants_answer {
        if needs(Row::Multicast) { ".until(Stage::Response)" } else { "" }
    } else if needs(Row::AckProcessed) || needs(Row::Fault) {
        ".until(Stage::Processed)"
    } else if [Row::AckReceived, Row::BlockingReply, Row::NonBlockingReply].into_iter().any(needs) {
        ".until(Stage::Received)"
    } else {
        ""
    };
    let time = if pattern.time() == Time::Coupled { ".coupled()" } else { "" };
    let send = format!("bus.sender().{call}{time}{until}");
    let receive = if needs(Row::Join) { "Receiver::join([&receiver, &another])" } else { "receiver.receive()" };
    // Without a name, a subscription would miss what is sent while its receiver is away.
    let is_durable = pattern.space() == Space::Topic && pattern.time() == Time::Decoupled;
    let subscription = if is_durable { ".subscription(\"mine\")" } else { "" };
    vec![
        format!("let to = Destination::{}(\"name\")?;", pattern.space()),
        format!("let receiver = bus.receiver(&to){subscription}.await?;"),
        match pattern.send() {
            Thread::NonBlocking => format!("let sending = {send}.start()?;"),
            Thread::Blocking if needs(Row::Multicast) => format!("let results = {send}.await;"),
            Thread::Blocking => format!("let result = {send}.await?;"),
        },
        match pattern.receive() {
            Thread::NonBlocking => format!("let receiving = {receive}.start();"),
            Thread::Blocking => format!("let received = {receive}.await?;"),
        },
    ]
}
