//! Referral and relayed requests.

use jcoupling_patterns::interaction::Referral;

use crate::support::*;

async fn halving(route: Route<Message>) -> Running {
    let halve = |number: u32| if number.is_multiple_of(2) { Ok(number / 2) } else { Err(Fault::new("odd", "no half")) };
    route.decode().try_map(halve).reply().start().await.unwrap()
}

#[tokio::test]
async fn a_referral_sends_responses_and_faults_to_third_parties() {
    let rig = Rig::new().await;
    let [service, a, b, complaints] = rig.channels(["service", "a", "b", "complaints"]);
    let _service = halving(rig.from(&service).referred()).await;
    let referral = Referral::to([&a, &b]);
    rig.process(&service, referral.attach(json(8).with_correlation_id("c")).unwrap()).await.unwrap();
    for party in [&a, &b] {
        let response = rig.take_one(party).await;
        assert_eq!((response.text().unwrap(), response.correlation_id()), ("4", Some("c")));
    }
    rig.process(&service, referral.attach("7").unwrap()).await.unwrap();
    assert_eq!(fault_in(&rig.take_one(&a).await).unwrap().code(), "odd");
    rig.process(&service, referral.clone().faults_to([&complaints]).attach("7").unwrap()).await.unwrap();
    assert_eq!(fault_in(&rig.take_one(&complaints).await).unwrap().code(), "odd");
    assert_eq!(code(rig.process(&service, referral.faults_to([]).attach("7").unwrap()).await), "odd");
    assert_eq!(rig.ask(&service, "2").await.unwrap().text().unwrap(), "1");
    assert_eq!(code(rig.ask(&service, json(2).with_header("jc.referral", "{")).await), Fault::UNDECODABLE);
}

#[tokio::test]
async fn a_notified_party_hears_of_the_request_before_its_response() {
    let rig = Rig::new().await;
    let [service, party] = rig.channels(["service", "party"]);
    let _service = halving(rig.from(&service).referred()).await;
    Referral::to([&party]).send_notified(&rig.sender, &service, "8", "a half is coming").await.unwrap();
    let heard = rig.take(&party, 2).await;
    assert_eq!(heard.iter().map(Referral::announced_in).collect::<Vec<_>>(), [Some(service), None]);
    assert_eq!((heard[1].text().unwrap(), heard[1].correlation_id()), ("4", heard[0].correlation_id()));
}

#[tokio::test]
async fn the_parties_of_a_referral_can_be_named_after_the_request() {
    let rig = Rig::new().await;
    let [desk, service, party] = rig.channels(["desk", "service", "party"]);
    let case = |message: &Message| message.correlation_id().unwrap_or_default().to_owned();
    let both = Aggregator::new(&rig.store, rig.name("cases"), case).size(2);
    let refer = |both: Group<Message>| Ok(both.items[1].decode::<Referral>()?.attach(&both.items[0])?);
    let _desk = rig.from(&desk).aggregate(both).try_map(refer).to(&service).start().await.unwrap();
    let _service = halving(rig.from(&service).referred()).await;
    rig.send(&desk, json(8).with_correlation_id("c")).await;
    rig.send(&desk, json(Referral::to([&party])).with_correlation_id("c")).await;
    assert_eq!(rig.values::<u32>(&party, 1).await, [4]);
}

#[tokio::test]
async fn a_delegate_answers_the_sender_and_the_relay_sees_a_view_with_every_fault() {
    let rig = Rig::new().await;
    let [front, delegate, observer, replies] = rig.channels(["front", "delegate", "observer", "replies"]);
    let relay = rig.from(&front).relay(&delegate, &observer).start().await.unwrap();
    let requests = [2, 200, 7].map(|number| json(number).with_reply_to(replies.clone()));
    for request in &requests {
        rig.send(&front, request).await;
    }
    // The relay is out of the way before the delegate begins.
    let relayed = soon(rig.open(&delegate).await.receive_many(3)).await.unwrap();
    relayed.into_iter().for_each(Delivery::release);
    relay.shutdown().await.unwrap();
    let view = |response: &Message| (response.body().len() > 1).then(|| "a large one".into());
    let _delegate = halving(rig.from(&delegate).observed(view)).await;

    let answers = rig.take(&replies, 3).await;
    assert_eq!((answers[1].text().unwrap(), fault_in(&answers[2]).unwrap().code()), ("100", "odd"));
    let seen = rig.take(&observer, 2).await;
    assert_eq!((seen[0].text().unwrap(), fault_in(&seen[1]).unwrap().code()), ("a large one", "odd"));
    let id = requests[1].id().to_string();
    assert_eq!((answers[1].correlation_id(), seen[0].correlation_id()), (Some(&*id), Some(&*id)));
}

#[tokio::test]
async fn a_notified_request_can_be_relayed() {
    let rig = Rig::new().await;
    let [front, delegate, observer, party] = rig.channels(["front", "delegate", "observer", "party"]);
    let _relay = rig.from(&front).relay(&delegate, &observer).start().await.unwrap();
    let _delegate = halving(rig.from(&delegate).referred().observed(|response| Some(response.clone()))).await;
    Referral::to([&party]).send_notified(&rig.sender, &front, "8", "0").await.unwrap();
    let heard = rig.take(&party, 2).await;
    assert_eq!((heard[1].text().unwrap(), heard[1].correlation_id()), ("4", heard[0].correlation_id()));
    assert_eq!(rig.take_one(&observer).await.correlation_id(), heard[0].correlation_id());
}
