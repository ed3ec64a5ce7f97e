//! The transactional multicast.

use jcoupling_patterns::interaction::*;

use crate::support::*;

/// `a` and one or two of (`b`, both of `c` and `d`, `e`), where `e` is absent and the others bid or decline.
/// Yields the chosen, and what each party hears after the offer.
async fn tender(bids: [Option<i64>; 4]) -> (Option<String>, Vec<Option<Phase>>) {
    let rig = Rig::local().await;
    let parties = rig.channels(["a", "b", "c", "d", "e"]);
    let [a, b, c, d, e] = &parties;
    let some = Party::group(1..3, [b.into(), Party::group(2.., [c, d]), Hop::new(e).coupled().into()]);
    let multicast = TransactionalMulticast::new(&rig.bus, Party::group(2..=2, [a.into(), Party::group(1..=1, [some])]));
    let multicast = multicast.priority(|acceptance| acceptance.message.decode().unwrap());
    let answer = async {
        for (party, bid) in parties.iter().zip(bids) {
            let offer = next(&rig.open(party).await).await;
            assert_eq!((Phase::of(&offer), offer.correlation_id()), (Some(Phase::Offer), Some("t")));
            let settled = match bid {
                Some(bid) => offer.respond(json(bid)),
                None => offer.fault(Fault::new("declined", "")),
            };
            settled.await.unwrap();
        }
    };
    let offer = Message::new("offer").with_correlation_id("t");
    let (decision, ()) = tokio::join!(multicast.run(offer, "contract", secs(10)), answer);
    let (decision, mut heard) = (decision.unwrap(), Vec::new());
    for party in &parties {
        let message = if rig.depth(party).await > 0 { Some(rig.take_one(party).await) } else { None };
        assert!(message.iter().all(|heard| (heard.body() == "contract") == (Phase::of(heard) == Some(Phase::Commit))));
        heard.push(message.as_ref().and_then(Phase::of));
    }
    assert_eq!(decision.chosen.len() + decision.others.len(), 5);
    let chosen = decision.chosen.iter().filter_map(|answer| answer.party.name().chars().last()).collect();
    (decision.is_accepted.then_some(chosen), heard)
}

#[tokio::test(start_paused = true)]
async fn nested_groups_accept_by_their_minimum() {
    let (commit, cancel) = (Some(Phase::Commit), Some(Phase::Cancel));
    let all = tender([Some(1), Some(2), Some(3), Some(4)]).await;
    assert_eq!(all, (Some("dcba".into()), vec![commit, commit, commit, commit, cancel]));
    let half_a_pair = tender([Some(1), Some(1), Some(9), None]).await;
    assert_eq!(half_a_pair, (Some("ab".into()), vec![commit, commit, cancel, None, cancel]));
    let without_a = tender([None, Some(1), Some(1), Some(1)]).await;
    assert_eq!(without_a, (None, vec![None, cancel, cancel, cancel, cancel]));
}

#[tokio::test]
async fn priority_chooses_where_more_accept_than_the_maximum() {
    let rig = Rig::new().await;
    let parties = rig.channels(["a", "b", "c", "d"]);
    let (tell, mut told) = tokio::sync::mpsc::unbounded_channel();
    for (party, bid) in parties.iter().zip([5, 9, 5, 1]) {
        let (tell, name) = (tell.clone(), party.clone());
        let answer = move |message: Message| match Phase::of(&message) {
            Some(Phase::Offer) => Ok(Some(json(bid))),
            phase => Ok(tell.send((name.clone(), phase)).map(|()| None)?),
        };
        rig.serve(party, answer).await.detach();
    }
    let multicast = TransactionalMulticast::new(&rig.bus, Party::group(1..=2, &parties));
    let decision = multicast.priority(|bid| bid.message.decode().unwrap()).run("?", "!", PATIENCE).await.unwrap();
    assert_eq!(decision.chosen.iter().map(|answer| &answer.party).collect::<Vec<_>>(), [&parties[1], &parties[0]]);
    for _ in 0..4 {
        let (party, phase) = soon(told.recv()).await.unwrap();
        assert_eq!(phase, Some(if decision.others.contains(&party) { Phase::Cancel } else { Phase::Commit }));
    }
}

#[tokio::test]
async fn impossible_parties_are_refused_before_any_offer() {
    let rig = Rig::local().await;
    let [a, b] = rig.channels(["a", "b"]);
    for parties in [Party::group(1.., [&a, &a]), Party::group(2..2, [&a, &b]), Party::group(1.., [&a, &rig.topic("t")])]
    {
        let refused = TransactionalMulticast::new(&rig.bus, parties).run("?", "!", secs(1)).await;
        assert_eq!((refused.unwrap_err().kind(), rig.depth(&a).await), (ErrorKind::Invalid, 0));
    }
}
