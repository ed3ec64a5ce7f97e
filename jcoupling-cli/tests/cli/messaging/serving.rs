//! `serve`, `send --ticket` and `collect`, one process after another.

use std::os::unix::process::CommandExt;

use serde_json::json;

use super::{Broker, column};
use crate::support::{Finished, Running, signal};

/// Sends a request, serves it, and collects the answer, in three processes.
fn ask(broker: &Broker, body: impl Into<Vec<u8>>, command: &str) -> Finished {
    let ticket = broker.feed("send channel:a --ticket", body);
    broker.run(&format!("serve channel:a --count 1 -- {command}")).ok();
    broker.run(&format!("collect {} --timeout 60s", ticket.ok()))
}

#[test]
fn the_output_is_the_response_and_no_shell_is_involved() {
    let broker = Broker::directory();
    assert_eq!(ask(&broker, "hello", "tr a-z A-Z").ok(), "HELLO\n");
    assert_eq!(ask(&broker, "", "echo $HOME ; --url *").ok(), "$HOME ; --url *\n");
    assert_eq!(ask(&broker, "", "sh -c `echo ${#JCOUPLING_MESSAGE_ID} $JCOUPLING_ATTEMPT`").ok(), "32 1\n");
}

#[test]
fn no_full_pipe_stalls_a_command_and_unread_input_is_no_error() {
    let (broker, large) = (Broker::directory(), "x".repeat(1 << 20));
    assert!(ask(&broker, large.clone(), "sh -c `tee /dev/stderr`").ok().trim_end() == large);
    assert_eq!(ask(&broker, large, "echo unread").ok(), "unread\n");
}

#[test]
fn a_failure_is_a_fault_that_carries_standard_error() {
    let broker = Broker::directory().with_setting("max_body=1000");
    let fault = ask(&broker, "", r"sh -c `echo partial; printf 'no \033[2Jhammers' >&2; exit 7`");
    assert_eq!(fault.failed(4, "exit status: 7\nno \\u{1b}[2Jhammers").text(), "");
    ask(&broker, "", "sh -c `kill -9 $$`").failed(4, "SIGKILL");
    ask(&broker, "", "yes").failed(4, "over the limit of 1000 bytes");
}

#[test]
fn a_failure_that_nobody_waits_for_is_retried_and_then_a_dead_letter() {
    let broker = Broker::directory().with_setting("max_attempts=3&retry_backoff=1ms");
    broker.run("send channel:a x").ok();
    broker.run("serve channel:a --count 3 -- sh -c `echo try $JCOUPLING_ATTEMPT >&2; false`").failed(0, "try 1");
    let letter = &broker.run("dead list --json").json_lines()[0];
    assert_eq!(json!([letter["reason"], letter["attempts"]]), json!(["exhausted", 3]));
    assert!(letter["detail"].as_str().unwrap().contains("try 3"), "{letter}");
}

#[test]
fn a_program_that_cannot_run_costs_the_message_nothing() {
    let broker = Broker::directory();
    broker.run("send channel:a x").ok();
    std::fs::write(broker.folder.path().join("not-executable"), "").unwrap();
    broker.run("serve channel:a -- no-such-program").failed(1, "no such program");
    broker.run("serve channel:a -- ./not-executable").failed(1, "cannot run ./not-executable");
    assert_eq!(column(&broker.run("receive channel:a --count 1 --json"), "attempt"), json!([1]));
}

#[test]
fn commands_run_at_once_up_to_the_concurrency() {
    let broker = Broker::directory();
    broker.feed("send channel:a --lines", "1\n2\n").ok();
    let meet = "touch $(cat); until [ -e 1 ] && [ -e 2 ]; do sleep 0.01; done";
    broker.run(&format!("serve channel:a --count 2 --concurrency 2 -- sh -c `{meet}`")).ok();
    assert_eq!(broker.depth("channel:a"), 0);
}

#[test]
fn a_ticket_waits_for_its_response_and_is_read_as_windows_saves_it() {
    let broker = Broker::directory();
    let ticket = broker.run("send channel:a hello --ticket");
    broker.feed("collect --timeout 20ms", ticket.ok()).failed(3, "timed out");
    broker.run("serve channel:a --count 1 -- cat").ok();
    let saved = format!("\u{feff}{}\r\n", ticket.ok().trim());
    assert_eq!(
        broker.feed("collect --raw", saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).ok(),
        "hello"
    );
    broker.feed("collect --timeout 20ms", ticket.ok()).failed(3, "timed out");
}

#[test]
fn a_topics_ticket_collects_every_subscribers_answer() {
    let broker = Broker::directory();
    let serve = |name, rest| broker.run(&format!("serve topic:t --subscription {name} --count {rest}")).ok().to_owned();
    serve("good", "0 -- true");
    serve("bad", "0 -- true");
    let ticket = broker.run("send topic:t hello --ticket");
    serve("good", "1 -- cat");
    assert_eq!(broker.feed("collect --timeout 2s", ticket.ok()).failed(3, "timed out").text(), "hello\n");
    serve("bad", "1 -- false");
    assert_eq!(broker.feed("collect", ticket.ok()).failed(4, "bad: the receiver faulted").text(), "hello\n");
}

/// Serves the first of two messages with a command that waits for the file `go`, and presses Ctrl-C
/// as a terminal does: for the whole process group.
fn interrupt_while_serving(broker: &Broker) -> Running {
    broker.feed("send channel:a --lines", "1\n2\n").ok();
    let line = "serve channel:a -- sh -c `echo began >&2; until [ -e go ]; do sleep 0.01; done`";
    let mut serve = Running::start(broker.command(line).process_group(0));
    serve.await_complaint("began");
    signal("INT", &format!("-{}", serve.id()));
    serve.await_complaint("waiting for running commands (1)");
    serve
}

#[test]
fn ctrl_c_lets_the_running_command_finish() {
    let broker = Broker::directory();
    let serve = interrupt_while_serving(&broker);
    std::fs::write(broker.folder.path().join("go"), "").unwrap();
    serve.finish().ok();
    assert_eq!(broker.depth("channel:a"), 1);
    assert_eq!(broker.run("receive channel:a --count 1").ok(), "2\n");
}

#[test]
fn a_second_ctrl_c_stops_the_command_and_puts_its_message_back() {
    let broker = Broker::directory();
    let serve = interrupt_while_serving(&broker);
    serve.interrupt_again();
    serve.finish().failed(1, "were stopped");
    assert_eq!(broker.run("receive channel:a --count 2").ok(), "1\n2\n");
}
