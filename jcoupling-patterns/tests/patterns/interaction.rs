//! The bilateral and multilateral service interaction patterns, on paused time.

use jcoupling_patterns::interaction::*;
use tokio::time::{Instant, sleep};

use crate::support::*;

fn texts<'a>(answers: impl IntoIterator<Item = &'a Answer>) -> Vec<&'a str> {
    answers.into_iter().map(|answer| answer.message.text().unwrap()).collect()
}

#[tokio::test(start_paused = true)]
async fn a_send_is_repeated_until_any_version_is_acknowledged() {
    let rig = Rig::local().await;
    let [slow, absent, strict] = rig.channels(["slow", "absent", "strict"]);
    let _slow = rig.serve_slowly(&slow, |version| (25, version.text().unwrap().into())).await;
    let _strict = rig.serve(&strict, |_| Err::<(), _>(Fault::new("no", "never"))).await;
    let play = async |hop: Hop| {
        let (began, mut sent_at) = (Instant::now(), Vec::new());
        let version = |number| {
            sent_at.push(began.elapsed().as_secs());
            json(number)
        };
        (resend(&rig.sender, hop, secs(10), 4, version).await, sent_at, began.elapsed().as_secs())
    };
    let (result, sent_at, took) = play(Hop::new(&slow).until(Stage::Response)).await;
    assert_eq!((result.unwrap().unwrap().text().unwrap(), sent_at, took), ("1", vec![0, 10, 20], 25));
    let (result, sent_at, took) = play(Hop::new(&absent).coupled()).await;
    assert_eq!((result.unwrap_err().kind(), sent_at, took), (ErrorKind::TimedOut, vec![0, 10, 20, 30], 40));
    let (result, sent_at, _) = play(Hop::new(&strict)).await;
    assert_eq!((code(result), sent_at), ("no".into(), vec![0]));
}

#[tokio::test(start_paused = true)]
async fn a_busy_receiver_blocks_buffers_or_discards() {
    for (policy, taken, first) in
        [(WhenBusy::Block, 0, "0"), (WhenBusy::Buffer(2), 2, "0"), (WhenBusy::Discard, 3, "3")]
    {
        let rig = Rig::local().await;
        let [input] = rig.channels(["in"]);
        let mut inbox = Inbox::new(&rig.open(&input).await, policy);
        let send = |number| rig.sender.send(&input, json(number)).coupled().start().unwrap();
        let sends: Vec<_> = (0..3).map(send).collect();
        idle().await;
        assert_eq!(sends.iter().filter(|send| send.is_finished()).count(), taken);
        let (delivery, _last) = tokio::join!(inbox.receive(), async { (idle().await, send(3)) });
        assert_eq!(delivery.as_ref().unwrap().text().unwrap(), first);
        assert_eq!(rig.depth(&Destination::dead_letters()).await, if policy == WhenBusy::Discard { 3 } else { 0 });
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_inbox_puts_back_its_buffer() {
    let rig = Rig::local().await;
    let [input] = rig.channels(["in"]);
    let inbox = Inbox::new(&rig.open(&input).await, WhenBusy::Buffer(8));
    for number in 0..3 {
        rig.send(&input, json(number)).await;
    }
    idle().await;
    assert_eq!(rig.depth(&input).await, 0);
    drop(inbox);
    assert_eq!(rig.values::<u32>(&input, 3).await, [0, 1, 2]);
}

#[tokio::test]
async fn one_to_many_gives_each_its_own_content_and_reports_on_each() {
    let rig = Rig::new().await;
    let [a, b, absent] = rig.channels(["a", "b", "absent"]);
    let in_vain = Hop::new(&absent).coupled().timeout(secs(1) / 10);
    let sent = soon(OneToMany::new(&rig.sender).to(&a, "1").to(in_vain, "2").to(&b, "3").send()).await;
    assert_eq!(sent.iter().map(Result::is_ok).collect::<Vec<_>>(), [true, false, true]);
    assert_eq!((rig.values::<u32>(&a, 1).await, rig.values::<u32>(&b, 1).await), (vec![1], vec![3]));
}

#[tokio::test(start_paused = true)]
async fn one_to_many_gathers_until_time_or_enough() {
    let rig = Rig::local().await;
    let [party, strict] = rig.channels(["party", "strict"]);
    let _party = rig.serve_slowly(&party, |wait| (wait.decode().unwrap(), wait.text().unwrap().into())).await;
    let _strict = rig.serve(&strict, |_| Err::<(), _>(Fault::new("no", "never"))).await;
    let ask = || OneToMany::new(&rig.sender).to(&party, "3").to(&party, "1").to(&party, "9").to(&strict, "");
    let began = Instant::now();
    let gathered = ask().to(rig.topic("empty"), "").gather(secs(5)).await;
    assert_eq!((texts(&gathered.responses), began.elapsed().as_secs()), (vec!["1", "3"], 5));
    assert_eq!(gathered.responses.iter().map(|answer| answer.request).collect::<Vec<_>>(), [1, 0]);
    let mut kinds: Vec<_> = gathered.failures.iter().map(|(_, error)| error.kind().as_str()).collect();
    kinds.sort();
    assert_eq!(kinds, ["fault", "no-response", "timed-out"]);
    let gathered = ask().gather_until(secs(5), |answers| !answers.is_empty()).await;
    assert_eq!((texts(&gathered.responses), began.elapsed().as_secs()), (vec!["1"], 6));
}

#[tokio::test]
async fn the_losers_of_a_competing_receive_keep_their_messages() {
    let rig = Rig::new().await;
    let sources = rig.channels(["a", "b", "c"]);
    let receivers = [rig.open(&sources[0]).await, rig.open(&sources[1]).await, rig.open(&sources[2]).await];
    let receivers: Vec<_> = receivers.iter().collect();
    assert_eq!(compete(&receivers, secs(1) / 100).await.unwrap_err().kind(), ErrorKind::TimedOut);
    let send = |number: usize| {
        let time = if number.is_multiple_of(2) { Time::Coupled } else { Time::Decoupled };
        rig.sender.send(&sources[number % 3], json(number)).time(time).timeout(None).start().unwrap()
    };
    let (sends, mut won) = ((0..30).map(send).collect::<Vec<_>>(), Vec::new());
    for _ in 0..30 {
        let (winner, delivery) = compete(&receivers, PATIENCE).await.unwrap();
        won.push(delivery.json::<usize>().unwrap());
        assert_eq!((won[won.len() - 1] % 3, delivery.attempt()), (winner, 1));
        delivery.ack().await.unwrap();
    }
    won.sort();
    assert_eq!(won, (0..30).collect::<Vec<_>>());
    soon(futures_util::future::try_join_all(sends)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_contingent_request_moves_on_after_silence_or_a_fault() {
    let rig = Rig::local().await;
    let [absent, slow, strict, willing] = rig.channels(["absent", "slow", "strict", "willing"]);
    let _services = [
        rig.serve_slowly(&slow, |_| (11, "too late".into())).await,
        rig.serve(&strict, |_| Err::<(), _>(Fault::new("no", "never"))).await,
        rig.serve_slowly(&willing, |_| (2, "yes".into())).await,
    ];
    let (parties, began) = ([&absent, &slow, &strict, &willing].map(|party| Hop::new(party).coupled()), Instant::now());
    let answer = contingent(&rig.sender, &parties, "?", secs(10)).await.unwrap();
    assert_eq!((texts([&answer]), &answer.party, began.elapsed().as_secs()), (vec!["yes"], &willing, 22));
    assert!(compete(&[&rig.open(&absent).await], secs(1)).await.is_err(), "the first request was withdrawn");
    let error = contingent(&rig.sender, &parties[1..3], "?", secs(10)).await.unwrap_err().to_string();
    assert!(error.contains("slow: no last response") && error.contains("never"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn multi_response_ends_when_complete_or_at_either_deadline() {
    let rig = Rig::local().await;
    let [feed] = rig.channels(["feed"]);
    let respond = |request: Delivery| async move {
        for pause in request.json::<Vec<u64>>()? {
            sleep(secs(pause)).await;
            request.respond_partly("news").await?;
        }
        Ok(request.ack().await?)
    };
    let _feed = rig.open(&feed).await.serve_deliveries(respond).concurrency(4).start();
    for (pauses, expected) in [
        (vec![1, 1], (2, Ending::Complete, 2)),
        (vec![3, 3, 3, 3, 3], (3, Ending::Deadline, 10)),
        (vec![1, 5, 1], (1, Ending::Inactivity, 5)),
    ] {
        let mut responses = MultiResponse::start(&rig.sender, &feed, json(pauses), secs(10), secs(4));
        let (began, mut count) = (Instant::now(), 0);
        while let Some(response) = responses.next().await {
            count += u32::from(response.unwrap().body() == "news");
        }
        assert_eq!((count, responses.ending().unwrap(), began.elapsed().as_secs()), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_later_round_hears_answers_to_earlier_ones_and_the_latest_round_prevails() {
    let rig = Rig::local().await;
    let [a, b] = rig.channels(["a", "b"]);
    let bid = |request: &Message| request.decode::<(u64, String)>().unwrap();
    let _bidders = (rig.serve_slowly(&a, bid).await, rig.serve_slowly(&b, bid).await);
    let ask = |for_a, for_b| OneToMany::new(&rig.sender).to(&a, json(for_a)).to(&b, json(for_b));
    let (mut rounds, began) = (Rounds::new(), Instant::now());
    let first = rounds.round(ask((1, "a0"), (7, "b0")), secs(5)).await;
    assert_eq!((texts(&first.responses), &first.failures[0].0), (vec!["a0"], &b));
    let second = rounds.round(ask((3, "a1"), (1, "b1")), secs(5)).await;
    assert_eq!((texts(&second.responses), second.failures.len()), (vec!["b1", "b0", "a1"], 0));
    assert_eq!(began.elapsed().as_secs(), 8);
    assert_eq!(texts([&a, &b].map(|party| rounds.latest(party).unwrap())), ["a1", "b1"]);
    assert_eq!(texts(rounds.history()), ["a0", "b1", "b0", "a1"]);
}
