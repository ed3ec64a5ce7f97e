//! `send --lines`.

use serde_json::json;

use super::{Broker, column, numbers};

#[test]
fn a_file_comes_back_whole_and_in_order_in_a_later_process() {
    let broker = Broker::directory();
    let file = [numbers(20_000).as_bytes(), b"\n\n caf\xe9 \0\ta\rb\n", &[b'x'; 300_000], b"\nno newline"].concat();
    assert_eq!(broker.feed("send channel:a --lines", file.clone()).failed(0, "line 20003 is not UTF-8").text(), "");
    assert!(broker.run("receive channel:a --count 20005 --timeout 60s").stdout == [&file[..], b"\n"].concat());
    assert_eq!(broker.depth("channel:a"), 0);
}

#[test]
fn windows_text_is_decoded_unless_it_is_called_binary() {
    let broker = Broker::directory();
    let saved = "\u{feff}é\r\n\r\n😀\r\n";
    broker.feed("send channel:a --lines", saved).ok();
    broker.feed("send channel:a --lines", saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).ok();
    broker.feed("send channel:a --lines --binary", saved).ok();
    assert_eq!(broker.run("receive channel:a --count 9").ok(), format!("é\n\n😀\né\n\n😀\n{saved}"));
    broker.feed("send channel:a --lines", "a\0b\0\n\0").failed(1, "UTF-16 with no byte-order mark");
}

#[test]
fn outcomes_are_printed_while_the_input_is_idle() {
    let broker = Broker::directory();
    let mut send = broker.start("send channel:a --lines --json --header k=v");
    let printed = [1, 2].map(|_| {
        send.write("x\n");
        send.read_line()
    });
    send.stdin = None;
    assert_eq!(send.finish().ok(), "");
    let received = broker.run("receive channel:a --count 2 --json").json_lines();
    for (line, (printed, message)) in (1..).zip(printed.iter().zip(&received)) {
        assert_eq!(*printed, format!(r#"{{"line":{line},"id":{},"ok":true}}"#, message["id"]));
        assert_eq!(message["headers"], json!({"k": "v"}));
    }
    assert_ne!(received[0]["id"], received[1]["id"]);
}

#[test]
fn a_small_buffer_makes_the_input_wait() {
    for setting in ["send_buffer=3", "send_buffer_bytes=5"] {
        let broker = Broker::directory().with_setting(setting);
        let sent = broker.feed("send channel:a --lines --json", numbers(40));
        assert_eq!(column(sent.failed(0, ""), "line"), (1..=40).collect::<serde_json::Value>());
        assert_eq!(broker.run("receive channel:a --count 40").ok(), numbers(40));
    }
}

#[test]
fn a_line_that_fails_is_named_and_the_others_go_on() {
    let broker = Broker::directory().with_setting("max_body=4");
    broker.feed("send channel:a --lines", "one\nthree\nfour\n").failed(1, "line 2: the line is over the limit of 4");
    assert_eq!(broker.run("receive channel:a --count 2").ok(), "one\nfour\n");
}

#[test]
fn json_says_what_became_of_each_failed_line() {
    let broker = Broker::directory();
    let coupled = broker.feed("send channel:a --lines --json --coupled --timeout 20ms --in-flight 2", numbers(3));
    assert_eq!(column(coupled.failed(3, "3 of 3 messages failed"), "ok"), json!([false, false, false]));
    assert_eq!(column(&coupled, "outcome"), json!(["not-delivered", "not-delivered", "not-delivered"]));
    let followed = broker.run("send channel:a x --json --until received --timeout 2s");
    assert_eq!(column(followed.failed(5, "1 of 1"), "stage"), json!(["sent"]));
    let unheard = broker.feed("send topic:t --lines --json", "x\n");
    assert_eq!(column(unheard.failed(0, "reached nobody"), "recipients"), json!([0]));
}

#[test]
fn with_no_timeout_given_it_gives_up_once_nothing_moves() {
    let broker = Broker::directory();
    let sent =
        broker.feed("send channel:a --lines --json --coupled --in-flight 2 --url local://?send_timeout=1s", numbers(9));
    assert_eq!(column(sent.failed(3, "nothing from line 3 on was sent"), "kind"), json!(["timed-out", "timed-out"]));
}

#[test]
fn a_refusal_that_every_line_would_get_stops_the_input() {
    Broker::directory().feed("send channel:jc.dead --lines", numbers(9)).failed(2, "nothing from line 2 on was sent");
}

#[cfg(unix)]
#[test]
fn ctrl_c_stops_reading_and_a_second_one_withdraws() {
    let broker = Broker::directory().with_setting("max_body=4");
    let mut send = broker.start("send channel:a --lines --json");
    send.write("x\n");
    send.read_line();
    send.signal("INT");
    send.finish().failed(0, "interrupted; nothing from line 2 on was sent");

    let mut send = broker.start("send channel:a --lines --coupled --timeout 1h");
    send.write("y\ntoo long\n");
    send.await_complaint("line 2");
    send.signal("INT");
    send.await_complaint("waiting for the lines under way (1)");
    send.interrupt_again();
    send.finish().failed(1, "line 1: cancelled");
    assert_eq!(broker.depth("channel:a"), 1);
}
