//! The handshake that gives time coupling over AMQP.
//!
//! The sender publishes an *offer* on the destination's queue. A receiver whose application is waiting
//! sends a *claim*. The sender answers *grant* or *withdrawn*. The receiver sends a *receipt*, or a
//! *decline* if its receive was cancelled meanwhile. A sender that gives up after granting sends a
//! *revoke*, and says "not delivered" only if a decline comes back.
//!
//! In the net one message is offered to two receivers, who claim it at most twice. At any moment the send may time out or be
//! cancelled, a receive may be cancelled, a claim may lapse, and either end may crash. Control messages
//! may overtake each other or be lost.
//!
//! ```
//! use jcoupling_model::Limits;
//! use jcoupling_model::handshake::{self, Flaw};
//!
//! let hasty = handshake::verify(Some(Flaw::GuessAfterGrant), Limits::default())?;
//! let failure = hasty.failures().next().unwrap();
//! assert_eq!(failure.property, "\"not delivered\" is never wrong");
//! # Ok::<(), jcoupling_model::Error>(())
//! ```

use crate::verdict::Checker;
use crate::{Error, Expr, Limits, Marking, Net, Token, Transition, Var, Verification, call};

/// A tempting simplification of the handshake, to show that the checks can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flaw {
    /// A sender that hears nothing after revoking its grant reports "not delivered".
    GuessAfterGrant,
    /// A sender that hears nothing after granting grants another claim.
    GrantTwice,
    /// A receiver sends a receipt though its receive was cancelled.
    NoDecline,
    /// A sender takes a claim for a receipt.
    NoReceipt,
}

const R: Var = Var("r");
const CLAIM: Var = Var("claim");
const ANY: Var = Var("any");

/// The net of the handshake, as designed or with one flaw.
pub fn net(flaw: Option<Flaw>) -> Net {
    let mut net = Net::new("handshake").merge(sender(flaw)).merge(receivers(flaw));
    net.transition("offer expires").take("queue", "offer").read("sender", "ended");
    net.transition("message is lost").take("in transit", ANY);
    net.ends_when(|m| m.has("sender", "ended"));
    net
}

/// Explores the net and checks what a sender reports against what happened.
///
/// # Errors
/// [`Error::Undecided`] at a limit.
pub fn verify(flaw: Option<Flaw>, limits: Limits) -> Result<Verification, Error> {
    let space = net(flaw).explore(limits)?;
    let mut check = Checker::new(&space);
    let says = |m: &Marking, report: &str| m.has("reported", report);
    check.always("\"not delivered\" is never wrong", move |m| !says(m, "not delivered") || m.count("taken") == 0);
    check.always("\"delivered\" is never wrong", move |m| !says(m, "delivered") || m.count("taken") > 0);
    check.always("it is delivered at most once", move |m| m.count("taken") <= 1);
    check.always_in_reach("no offer is left to block a queue or a receiver", |m| {
        let is_clear = |link: &Token| link.at(1).is("free") || link.at(1).is("dead");
        m.has("sender", "ended") && m.count("queue") == 0 && m.tokens("link").all(is_clear)
    });
    check.sometimes("it can be delivered", move |m| says(m, "delivered"));
    check.sometimes("it can be withdrawn", move |m| says(m, "not delivered"));
    Ok(check.finish())
}

fn sender(flaw: Option<Flaw>) -> Net {
    let mut net = Net::new("sender");
    net.mark("sender", ["offering"]).mark("offers", [(), ()]);
    net.transition("offer").read("sender", "offering").take("offers", ()).put("queue", "offer");
    let granted = ("granted", CLAIM);
    let grant = net.transition("grant").swap("in transit", ("claim", CLAIM), ("grant", CLAIM));
    grant.swap("sender", "offering", granted);
    net.transition("answer withdrawn").read("sender", "ended").swap(
        "in transit",
        ("claim", CLAIM),
        ("withdrawn", CLAIM),
    );
    net.transition("hear decline").take("in transit", ("decline", CLAIM)).swap("sender", granted, "offering");
    let receipt = report(&mut net, "hear receipt", (ANY, CLAIM), "delivered");
    if flaw != Some(Flaw::NoReceipt) {
        receipt.take("in transit", ("receipt", CLAIM));
    }

    let revoking = ("revoking", CLAIM);
    report(&mut net, "time out or cancel", "offering", "not delivered");
    let revoke = net.transition("time out or cancel after granting").swap("sender", granted, revoking);
    revoke.put("in transit", ("revoke", CLAIM));
    report(&mut net, "hear decline after revoking", revoking, "not delivered").take("in transit", ("decline", CLAIM));
    let guess = if flaw == Some(Flaw::GuessAfterGrant) { "not delivered" } else { "unknown" };
    report(&mut net, "hear nothing after revoking", revoking, guess);
    if flaw == Some(Flaw::GrantTwice) {
        net.transition("forget grant").swap("sender", granted, "offering");
    }
    // A dead sender differs from one that has ended only in that its answers never come.
    net.transition("sender crashes").swap("sender", ANY, "ended").guard("running", [ANY], |[state]| !state.is("ended"));
    net
}

fn report<'a>(net: &'a mut Net, name: &str, state: impl Into<Expr>, outcome: &str) -> Transition<'a> {
    net.transition(name).swap("sender", state, "ended").put("reported", outcome)
}

fn receivers(flaw: Option<Flaw>) -> Net {
    let mut net = Net::new("receivers");
    // Two claims can race between the receivers, or an answer to one receiver's first can meet its second.
    net.mark("link", [(1, "free"), (2, "free")]).mark("application", [(1, "idle"), (2, "idle")]).mark("claims", [1]);
    net.transition("receive").swap("application", (R, "idle"), (R, "waiting"));
    net.transition("cancel receive").swap("application", (R, "waiting"), (R, "idle"));
    net.transition("prefetch").take("queue", "offer").swap("link", (R, "free"), (R, "holding"));
    net.transition("give back").swap("link", (R, "holding"), (R, "free")).put("queue", "offer");
    net.transition("claim")
        .read("application", (R, "waiting"))
        .swap("claims", CLAIM, call("next", [CLAIM], |[n]| n.int().unwrap_or(0) + 1))
        .guard("at most two", [CLAIM], |[n]| n.int() <= Some(2))
        .swap("link", (R, "holding"), (R, ("claimed", CLAIM)))
        .put("in transit", ("claim", CLAIM));
    resolve(&mut net, "take")
        .swap("application", (R, "waiting"), (R, "idle"))
        .swap("in transit", ("grant", CLAIM), ("receipt", CLAIM))
        .put("taken", R);
    // A decline does not wait for the grant. One that crosses it finds no claim, and is never used.
    let answer = if flaw == Some(Flaw::NoDecline) { "receipt" } else { "decline" };
    resolve(&mut net, "decline")
        .read("application", (R, "idle"))
        .put("in transit", (answer, CLAIM))
        .put("queue", "offer");
    resolve(&mut net, "hear revoke").swap("in transit", ("revoke", CLAIM), ("decline", CLAIM));
    resolve(&mut net, "hear withdrawn").take("in transit", ("withdrawn", CLAIM));
    resolve(&mut net, "claim lapses").put("in transit", ("decline", CLAIM));
    net.transition("receiver crashes").take("application", (R, ANY)).swap("link", (R, "free"), (R, "dead"));
    // The broker requeues what a dead receiver had not acknowledged.
    net.transition("receiver crashes with an offer")
        .take("application", (R, ANY))
        .swap("link", (R, CLAIM), (R, "dead"))
        .guard("has one", [CLAIM], |[state]| !state.is("free"))
        .put("queue", "offer");
    net
}

fn resolve<'a>(net: &'a mut Net, name: &str) -> Transition<'a> {
    net.transition(name).swap("link", (R, ("claimed", CLAIM)), (R, "free"))
}
