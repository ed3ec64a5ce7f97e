//! The AMQP handshake is right, and each simplification of it is caught.

use jcoupling_model::Limits;
use jcoupling_model::handshake::{self, Flaw};

#[test]
fn the_handshake_never_reports_a_guess() {
    let verification = handshake::verify(None, Limits::default()).unwrap();
    assert_eq!(verification.failures().next(), None);
    let space = handshake::net(None).explore(Limits::default()).unwrap();
    assert_eq!(space.dead_transitions().next(), None);
}

#[test]
fn each_flaw_breaks_its_promise() {
    for (flaw, promise) in [
        (Flaw::GuessAfterGrant, "\"not delivered\" is never wrong"),
        (Flaw::GrantTwice, "it is delivered at most once"),
        (Flaw::NoDecline, "\"delivered\" is never wrong"),
        (Flaw::NoReceipt, "\"delivered\" is never wrong"),
    ] {
        let verification = handshake::verify(Some(flaw), Limits::default()).unwrap();
        let failure = verification.failures().find(|v| v.property == promise);
        let steps = &failure.unwrap().counter_example.as_ref().unwrap().steps;
        assert!(steps.iter().any(|step| step.starts_with("grant")), "{flaw:?}");
    }
}
