//! The process manager.

use crate::support::*;

/// Books a hotel, a car and a flight in turn, each of which may take ten seconds.
fn trips(rig: &Rig) -> ProcessManager<Vec<String>> {
    let [desk, log] = rig.channels(["desk", "log"]);
    ProcessManager::new(&rig.store, rig.name("trips"), move |trip: &mut Conversation<Vec<String>>, event| {
        match event {
            Event::Started(first) => trip.state.push(first.decode()?),
            Event::Message(booking) => {
                let booked: String = booking.decode()?;
                trip.compensate_with(&log, json(format!("cancel {booked}")));
                trip.state.push(booked);
            }
            Event::Fault(fault) => {
                trip.abort(fault);
                return Ok(());
            }
            _ => return Err(Fault::new("too-slow", "no answer")),
        }
        match ["hotel", "car", "flight"].get(trip.state.len() - 1) {
            Some(wanted) => trip.request(&desk, json((&trip.state[0], wanted))),
            None => trip.finish(json(trip.state.join(" "))),
        }
        trip.time_out_after(secs(10));
        Ok(())
    })
}

async fn desk(rig: &Rig) -> jcoupling::Service {
    let book = |request: Message| match request.decode::<(String, String)>()? {
        (city, wanted) if city == "Atlantis" && wanted == "flight" => Err(Fault::new("no-airport", city)),
        (_, wanted) => Ok(json(wanted)),
    };
    rig.serve(&rig.channels(["desk"])[0], book).await
}

#[tokio::test]
async fn conversations_keep_their_own_state_and_answer_their_starters() {
    let rig = Rig::new().await;
    let [input, replies] = rig.channels(["in", "replies"]);
    let (_route, _desk) = (rig.from(&input).manage(trips(&rig)).reply().start().await.unwrap(), desk(&rig).await);
    let third = json("Bern").with_reply_to(replies.clone());
    let (oslo, rome, ()) =
        tokio::join!(rig.ask(&input, json("Oslo")), rig.ask(&input, json("Rome")), rig.send(&input, &third));
    assert_eq!(oslo.unwrap().decode::<String>().unwrap(), "Oslo hotel car flight");
    assert_eq!(rome.unwrap().decode::<String>().unwrap(), "Rome hotel car flight");
    let reply = rig.take_one(&replies).await;
    assert_eq!(reply.decode::<String>().unwrap(), "Bern hotel car flight");
    assert_eq!(reply.correlation_id(), Some(&*third.id().to_string()));
    assert_eq!(code(rig.ask(&input, "no JSON").await), Fault::UNDECODABLE);
}

#[tokio::test]
async fn a_fault_sends_the_compensations_latest_first() {
    let rig = Rig::new().await;
    let [input, log] = rig.channels(["in", "log"]);
    let (_route, _desk) = (rig.from(&input).manage(trips(&rig)).reply().start().await.unwrap(), desk(&rig).await);
    assert_eq!(code(rig.ask(&input, json("Atlantis")).await), "no-airport");
    assert_eq!(rig.values::<String>(&log, 2).await, ["cancel car", "cancel hotel"]);
}

#[tokio::test(start_paused = true)]
async fn a_time_out_outlasts_a_restart_and_a_late_response_is_a_dead_letter() {
    let rig = Rig::local().await;
    let [input, desk, log, failed] = rig.channels(["in", "desk", "log", "trips.failed"]);
    let start = async || rig.from(&input).manage(trips(&rig)).end().start().await.unwrap();
    let (running, desk, trace) = (start().await, rig.open(&desk).await, rig.trace::<String>(&log).await);
    rig.send(&input, json("Oslo")).await;
    trace.at(4).await;
    next(&desk).await.respond(json("hotel")).await.unwrap();
    let car = next(&desk).await;
    running.shutdown().await.unwrap();
    let _running = start().await;
    assert_eq!(trace.until(99).await, [(14, "cancel hotel".into())]);
    let first = rig.take_one(&failed).await;
    assert_eq!((first.text().unwrap(), failure_reason(&first)), ("\"Oslo\"", Some("too-slow: no answer")));
    car.respond(json("car")).await.unwrap();
    assert!(rig.dead_letter(&input).await.detail.contains("has ended"));
}

#[tokio::test(start_paused = true)]
async fn a_full_manager_refuses_new_conversations_until_one_ends() {
    let rig = Rig::local().await;
    let [input] = rig.channels(["in"]);
    let _route = rig.from(&input).manage(trips(&rig).limits(2, 1 << 20)).end().start().await.unwrap();
    for _ in 0..3 {
        rig.process(&input, json("Oslo")).await.and(rig.process(&input, json("Rome")).await).unwrap();
        assert_eq!(code(rig.process(&input, json("Bern")).await), RouteError::FULL);
        tokio::time::sleep(secs(11)).await;
    }
}
