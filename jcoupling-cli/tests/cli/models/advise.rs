//! `jcoupling advise`.

use jcoupling::{Bus, Destination, Receiver, Stage};
use serde_json::{Value, json};

use super::run;

fn patterns(flags: &str) -> Vec<Value> {
    let report = run(&format!("advise --json {flags}")).report();
    report["patterns"].as_array().unwrap().clone()
}

fn ids(flags: &str) -> Vec<Value> {
    patterns(flags).iter().map(|pattern| pattern["id"].clone()).collect()
}

#[test]
fn the_hospital_needs_c14_or_c16() {
    for flags in
        ["--intermittent --changing-receivers --single-copy", "--send non-blocking --time decoupled --space Channel"]
    {
        assert_eq!(ids(flags), ["C14", "C16"]);
        for pattern in patterns(flags) {
            assert_eq!(pattern["full"], json!([]));
            assert_eq!(pattern["partial"], json!(["JMS", "WebSphere MQ", "MSMQ"]));
        }
    }
    let text = run("advise --intermittent --changing-receivers --single-copy").ok().to_owned();
    assert!(text.starts_with("C14: non-blocking send, blocking receive, time-decoupled, channel\n"), "{text}");
    assert!(text.contains("in part:  JMS, WebSphere MQ, MSMQ\n") && text.contains("not measured"));
}

#[test]
fn needs_narrow_the_systems() {
    assert_eq!(ids("--space address,channel,topic").len(), 24);
    let call = "--send blocking --receive non-blocking --time coupled --space address";
    assert_eq!(patterns(call)[0]["full"], json!(["Axis", "CORBA", "MPI"]));
    assert_eq!(patterns(&format!("{call} --needs r4,R6"))[0]["full"], json!(["CORBA"]));
}

#[test]
fn requirements_at_odds_are_named() {
    let outcome = run("advise --single-copy --space topic --send blocking");
    assert_eq!((outcome.status, outcome.text()), (Some(2), ""));
    assert!(outcome.stderr.contains("--space and --single-copy are at odds"), "{}", outcome.stderr);
    assert!(run("advise --needs 5").stderr.contains("use M1, M2 or R1 to R6"));
}

/// The advised lines, as the compiler has seen them.
#[expect(dead_code, unused_variables, reason = "it is here to be compiled")]
async fn advised(bus: Bus, other: Destination, another: Receiver, message: &'static str) -> jcoupling::Result<()> {
    let to = Destination::address("name")?;
    let to = Destination::channel("name")?;
    let to = Destination::topic("name")?;
    let receiver = bus.receiver(&to).await?;
    let receiver = bus.receiver(&to).subscription("mine").await?;
    let result = bus.sender().send(&to, message).await?;
    let result = bus.sender().send(&to, message).coupled().await?;
    let sending = bus.sender().send(&to, message).start()?;
    let sending = bus.sender().send(&to, message).coupled().start()?;
    let result = bus.sender().send(&to, message).until(Stage::Received).await?;
    let result = bus.sender().send(&to, message).until(Stage::Processed).await?;
    let sending = bus.sender().request(&to, message).coupled().start()?;
    let sending = bus.sender().gather(&to, message).coupled().start()?;
    let results = bus.sender().multicast([&to, &other], message).until(Stage::Response).await;
    let sending = bus.sender().multicast([&to, &other], message).until(Stage::Response).start()?;
    let received = receiver.receive().await?;
    let receiving = receiver.receive().start();
    let received = Receiver::join([&receiver, &another]).await?;
    let receiving = Receiver::join([&receiver, &another]).start();
    Ok(())
}

#[test]
fn the_advised_rust_compiles() {
    for flags in [
        "--space address,channel,topic",
        "--send blocking --time decoupled --needs R1",
        "--send blocking --time decoupled --needs R4",
        "--send non-blocking --time coupled --needs R3",
        "--time decoupled --needs M1,M2,R3",
    ] {
        for pattern in patterns(flags) {
            for line in pattern["rust"].as_array().unwrap() {
                assert!(include_str!("advise.rs").contains(line.as_str().unwrap()), "{line}");
            }
        }
    }
}
