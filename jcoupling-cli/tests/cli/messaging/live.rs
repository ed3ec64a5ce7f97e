//! Commands that run side by side, on a hub and on RabbitMQ.

use jcoupling::MessageId;
use serde_json::json;

use super::{Broker, column, numbers};
use crate::support::{Running, eventually};

/// Declares each scenario as a test on both transports. It gets a name that nobody else uses.
macro_rules! on_both {
    ($($scenario:ident),+ $(,)?) => {
        mod on_a_hub {
            $(#[test]
            fn $scenario() {
                super::$scenario(&super::Broker::hub().0, "a");
            })+
        }

        mod on_amqp {
            $(#[test]
            #[ignore = "needs RabbitMQ: run scripts/test"]
            fn $scenario() {
                super::with_amqp(super::$scenario);
            })+
        }
    };
}

on_both!(
    a_coupled_send_ends_when_it_is_taken,
    a_request_gets_its_response_or_its_fault,
    responses_keep_the_order_of_their_lines,
    a_topic_gives_each_subscribers_answer,
    count_takes_no_further_coupled_message,
    a_file_comes_back_whole,
);

fn with_amqp(scenario: fn(&Broker, &str)) {
    let url = std::env::var("JCOUPLING_AMQP_URL").expect("JCOUPLING_AMQP_URL");
    let (broker, name) = (Broker { url, ..Broker::directory() }, format!("cli.{}", MessageId::generate()));
    scenario(&broker, &name);
    for kind in ["address", "channel", "topic"] {
        broker.run(&format!("remove {kind}:{name} --force"));
    }
}

impl Broker {
    fn hub() -> (Self, Running) {
        let mut broker = Self::directory();
        let hub = broker.start("hub --listen 127.0.0.1:0 --data hub");
        let file = broker.folder.path().join("hub/url");
        eventually("the hub listens", || file.exists());
        broker.url = std::fs::read_to_string(file).unwrap().trim().to_owned();
        (broker, hub)
    }

    fn await_receivers(&self, destination: &str, count: u64) {
        let receivers = || column(&self.run(&format!("inspect {destination} --json")), "receivers");
        eventually("the receivers are there", || receivers() == json!([count]));
    }
}

fn a_coupled_send_ends_when_it_is_taken(broker: &Broker, name: &str) {
    broker.run(&format!("send address:{name} early --coupled --timeout 200ms")).failed(3, "not delivered");
    let mut receive = broker.start(&format!("receive address:{name}"));
    broker.run(&format!("send address:{name} taken --coupled --until processed")).ok();
    assert_eq!(receive.read_line(), "taken");
    broker.run(&format!("receive address:{name}")).failed(1, "receiver");
    broker.run(&format!("send address:{name} asked --until response")).failed(5, "without a response");
}

fn a_request_gets_its_response_or_its_fault(broker: &Broker, name: &str) {
    let _serve = broker.start(&format!("serve channel:{name} -- sh -c `grep good || {{ echo bad >&2; exit 1; }}`"));
    for time in ["", "--coupled"] {
        assert_eq!(broker.run(&format!("send channel:{name} good --until response {time}")).ok(), "good\n");
        assert_eq!(broker.run(&format!("send channel:{name} good --until processed {time}")).ok(), "");
        broker.run(&format!("send channel:{name} x --until response {time}")).failed(4, "bad");
    }
    let both = broker.feed(&format!("send channel:{name} --lines --json --until response"), "x\ngood\n");
    let mut lines = both.failed(4, "1 of 2 messages failed").json_lines();
    lines.sort_by_key(|line| line["line"].as_u64());
    assert_eq!(json!([lines[0]["fault"]["code"], lines[0]["fault"]["body"]]), json!(["command-failed", "bad\n"]));
    assert_eq!(lines[1]["responses"], json!([{"body": "good\n"}]));
}

fn responses_keep_the_order_of_their_lines(broker: &Broker, name: &str) {
    // With two at once, the third begins only when the second has been answered, and the first ends after that.
    let script = "n=$(cat); touch $n; until [ -e 3 -o $n != 1 ]; do sleep 0.01; done; echo $n";
    let _serve = broker.start(&format!("serve channel:{name} --concurrency 2 -- sh -c `{script}`"));
    assert_eq!(broker.feed(&format!("send channel:{name} --lines --until response"), numbers(3)).ok(), numbers(3));
}

fn a_topic_gives_each_subscribers_answer(broker: &Broker, name: &str) {
    let _serving = ["cat", "false"].map(|command| broker.start(&format!("serve topic:{name} -- {command}")));
    broker.await_receivers(&format!("topic:{name}"), 2);
    let answers = broker.run(&format!("send topic:{name} hello --coupled --until response"));
    assert_eq!(answers.failed(4, "exit status: 1").text(), "hello\n");
}

fn count_takes_no_further_coupled_message(broker: &Broker, name: &str) {
    let mut send = broker.start(&format!("send channel:{name} --lines --coupled --timeout 5m"));
    send.write(&numbers(5));
    send.stdin = None;
    assert_eq!(broker.run(&format!("receive channel:{name} --count 2")).ok(), "1\n2\n");
    assert_eq!(broker.run(&format!("receive channel:{name} --count 3")).ok(), "3\n4\n5\n");
    send.finish().ok();
}

fn a_file_comes_back_whole(broker: &Broker, name: &str) {
    broker.feed(&format!("send channel:{name} --lines"), numbers(3000)).ok();
    let halves = [0, 1].map(|_| broker.run(&format!("receive channel:{name} --count 1500")).ok().to_owned());
    assert!(halves.concat() == numbers(3000));
    assert_eq!(broker.depth(&format!("channel:{name}")), 0);
}

#[test]
fn silence_on_a_broken_link_is_not_taken_for_an_empty_queue() {
    let (broker, hub) = Broker::hub();
    let receive = broker.start("receive channel:a --timeout 10s");
    broker.await_receivers("channel:a", 1);
    hub.signal("TERM");
    hub.finish().ok();
    receive.finish().failed(1, "the link is down");
}
