//! `send` and `receive`, one process after another.

use serde_json::json;

use super::{Broker, column, numbers};

#[test]
fn a_body_is_bytes_and_is_never_altered() {
    let broker = Broker::directory();
    let body = b"\xff\xfea\0\r\n\x1b[2J";
    for _ in 0..3 {
        assert_eq!(broker.feed("send channel:a", body).ok(), "");
    }
    assert_eq!(broker.run("receive channel:a --count 1 --raw").stdout, body);
    assert_eq!(broker.run("receive channel:a --count 1").stdout, [&body[..], b"\n"].concat());
    let line = &broker.run("receive channel:a --count 1 --json").json_lines()[0];
    assert_eq!((&line["body_base64"], line.get("body")), (&json!("//5hAA0KG1sySg=="), None));
}

#[test]
fn each_body_is_printed_on_a_line() {
    let broker = Broker::directory();
    broker.feed("send channel:a", "ends its line\n").ok();
    broker.feed("send channel:a ``", "not read").ok();
    broker.run("send channel:a -5").ok();
    assert_eq!(broker.run("receive channel:a --count 3").ok(), "ends its line\n\n-5\n");
}

#[test]
fn headers_keep_their_types() {
    let broker = Broker::directory();
    let headers =
        r#"text=3 odd=a:=b int:=3 float:=3.0 yes:=true quoted:="é" raw:={"base64":"AP8="} nan:={"float":"NaN"}"#;
    let headers = headers.replace(' ', " --header ");
    broker.run(&format!("send channel:a hi --content-type text/plain --correlation-id c --header {headers}")).ok();
    let mut line = broker.run("receive channel:a --count 1 --json").json_lines().remove(0);
    assert_eq!(line["id"].take().as_str().unwrap().len(), 32);
    let headers = json!({
        "text": "3", "odd": "a:=b", "int": 3, "float": 3.0, "yes": true, "quoted": "é",
        "raw": {"base64": "AP8="}, "nan": {"float": "NaN"},
    });
    let expected = json!({
        "id": null, "headers": headers, "attempt": 1, "redelivered": false, "body": "hi",
        "content_type": "text/plain", "correlation_id": "c",
    });
    assert_eq!(line, expected);
}

#[test]
fn count_takes_no_more_and_a_timeout_is_status_3_only_if_it_falls_short() {
    let broker = Broker::directory();
    broker.feed("send channel:a --lines", numbers(5)).ok();
    assert_eq!(broker.run("receive channel:a --count 2").ok(), "1\n2\n");
    let rest = broker.run("receive channel:a --count 4 --timeout 2s --json");
    assert_eq!(column(rest.failed(3, "3 of 4 messages"), "body"), json!(["3", "4", "5"]));
    assert_eq!(column(&rest, "attempt"), json!([1, 1, 1]));
    broker.run("receive channel:a --timeout 10ms").failed(3, "no message");
    broker.run("send channel:a last").ok();
    assert_eq!(broker.run("receive channel:a --timeout 2s").ok(), "last\n");
}

#[test]
fn the_status_says_how_far_a_failed_send_came() {
    let broker = Broker::directory().with_setting("max_body=4");
    broker.run("send channel:a x --coupled --timeout 20ms").failed(3, "not delivered");
    broker.feed("send channel:a", "12345").failed(1, "max_body");
    broker.run("send channel:a y --until processed --timeout 2s").failed(5, "got as far as sent");
    assert_eq!(broker.depth("channel:a"), 1);
}

#[test]
fn a_selector_leaves_the_rest_in_order() {
    let broker = Broker::directory();
    for number in 1..=4 {
        broker.run(&format!("send channel:a {number} --header n:={number}")).ok();
    }
    assert_eq!(broker.run("receive channel:a --count 2 --selector `n/2*2 = n`").ok(), "2\n4\n");
    assert_eq!(broker.run("receive channel:a --count 2").ok(), "1\n3\n");
}

#[test]
fn a_delayed_message_comes_later() {
    let broker = Broker::directory();
    broker.run("send channel:a never --delay 1h").ok();
    broker.run("send channel:a soon --delay 50ms").ok();
    assert_eq!(broker.run("receive channel:a --count 1").ok(), "soon\n");
    broker.run("receive channel:a --timeout 50ms").failed(3, "no message");
}

#[test]
fn a_subscription_stores_while_nobody_receives() {
    let broker = Broker::directory();
    broker.run("send topic:t lost").failed(0, "nobody got the message");
    broker.run("receive topic:t --subscription s --count 0").ok();
    assert_eq!(broker.run("send topic:t kept").failed(0, "").stderr, "");
    assert_eq!(broker.run("receive topic:t --subscription s --count 1").ok(), "kept\n");
}

#[test]
fn a_closed_pipe_ends_receive_quietly_and_costs_no_attempt() {
    let broker = Broker::directory();
    broker.feed("send channel:a --lines", numbers(3)).ok();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = broker.command("receive channel:a").stdout(writer).output().unwrap();
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]));
    let again = broker.run("receive channel:a --count 3 --json");
    assert_eq!((column(&again, "body"), column(&again, "attempt")), (json!(["1", "2", "3"]), json!([1, 1, 1])));
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_is_an_error_and_the_message_stays() {
    let broker = Broker::directory();
    broker.run("send channel:a x").ok();
    let output =
        broker.command("receive channel:a").stdout(std::fs::File::create("/dev/full").unwrap()).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot write to standard output"));
    assert_eq!(broker.depth("channel:a"), 1);
}

#[cfg(unix)]
#[test]
fn ctrl_c_ends_receive_with_its_acknowledgements_flushed() {
    let broker = Broker::directory();
    broker.run("send channel:a x").ok();
    let mut receive = broker.start("receive channel:a");
    assert_eq!(receive.read_line(), "x");
    receive.signal("INT");
    receive.finish().ok();
    assert_eq!(broker.depth("channel:a"), 0);
}

#[cfg(unix)]
#[test]
fn a_stalled_reader_cannot_keep_receive_alive_and_loses_nothing() {
    use std::io::Read;

    let broker = Broker::directory();
    let all: String = (0..2000).map(|number| format!("{number:0999}\n")).collect();
    broker.feed("send channel:a --lines", all.clone()).ok();
    let mut receive = broker.start("receive channel:a");
    let (mut pipe, mut first) = (receive.stdout.take().unwrap(), vec![0]);
    pipe.read_exact(&mut first).unwrap();
    receive.signal("TERM");
    receive.finish().ok();

    pipe.read_to_end(&mut first).unwrap();
    let whole_lines = first.len() / 1000;
    let rest = broker.run(&format!("receive channel:a --count {} --timeout 30s", 2000 - whole_lines));
    assert!([&first[..whole_lines * 1000], rest.ok().as_bytes()].concat() == all.as_bytes());
}
