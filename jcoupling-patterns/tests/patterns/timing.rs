//! The throttler, the delayer and the circuit breaker, by traces on paused time.

use tokio::time::{Instant, sleep};
use tower::{ServiceBuilder, ServiceExt};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_throttler_passes_its_count_in_any_period_and_leaves_the_rest_at_the_source() {
    let rig = Rig::local().await;
    let [input, output] = rig.channels(["in", "out"]);
    let _route = rig.from(&input).throttle(3, secs(10)).to(&output).start().await.unwrap();
    let trace = rig.trace::<u32>(&output).await;
    rig.send(&input, "0").await;
    trace.at(9).await;
    for number in 1..9 {
        rig.send(&input, json(number)).await;
    }
    assert_eq!(trace.until(9).await, [(0, 0), (9, 1), (9, 2)]);
    assert_eq!(rig.depth(&input).await, 5);
    // A fixed window would let three through at 10.
    assert_eq!(trace.until(99).await, [(10, 3), (19, 4), (19, 5), (20, 6), (29, 7), (29, 8)]);
}

#[tokio::test(start_paused = true)]
async fn a_delayer_holds_each_message_for_its_time() {
    for (at_once, expected) in [(1, [(5, 0), (10, 1), (15, 2)]), (8, [(5, 0), (6, 1), (7, 2)])] {
        let rig = Rig::local().await;
        let [input, output] = rig.channels(["in", "out"]);
        let _route = rig.from(&input).delay(secs(5)).to(&output).pipeline(at_once).start().await.unwrap();
        let trace = rig.trace::<u64>(&output).await;
        for second in 0..3 {
            trace.at(second).await;
            rig.send(&input, json(second)).await;
        }
        assert_eq!(trace.until(99).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_puts_back_what_is_being_delayed() {
    let rig = Rig::local().await;
    let [input] = rig.channels(["in"]);
    let running = rig.from(&input).delay(secs(3600)).end().start().await.unwrap();
    rig.send(&input, "kept").await;
    idle().await;
    soon(running.shutdown()).await.unwrap();
    assert_eq!(rig.depth(&input).await, 1);
}

/// Asks for an answer after so many seconds, with a time-out of 30. Yields the success and the seconds taken.
async fn call(rig: &Rig, breaker: &CircuitBreaker, endpoint: &Destination, seconds: u64) -> (bool, u64) {
    let gateway = Gateway::<u64, u64>::new(&rig.sender, endpoint);
    let service = ServiceBuilder::new().layer(breaker.layer(endpoint)).timeout(secs(30)).service(gateway);
    let began = Instant::now();
    (service.oneshot(seconds).await.is_ok(), began.elapsed().as_secs())
}

async fn endpoint(rig: &Rig, name: &str) -> Destination {
    let [endpoint] = rig.channels([name]);
    rig.serve_slowly(&endpoint, |request| (request.decode().unwrap(), "0".into())).await.detach();
    endpoint
}

#[tokio::test(start_paused = true)]
async fn time_outs_in_a_row_open_one_endpoints_circuit_until_it_is_reset() {
    let (rig, breaker) = (Rig::local().await, CircuitBreaker::new(2));
    let (slow, other) = (endpoint(&rig, "slow").await, endpoint(&rig, "other").await);
    for (seconds, expected) in
        [(31, (false, 30)), (1, (true, 1)), (31, (false, 30)), (31, (false, 30)), (1, (false, 0))]
    {
        assert_eq!(call(&rig, &breaker, &slow, seconds).await, expected);
    }
    assert_eq!(call(&rig, &breaker, &other, 1).await, (true, 1));
    sleep(secs(86_400)).await;
    assert_eq!((breaker.circuit(&slow), breaker.circuit(&other)), (Circuit::Open, Circuit::Closed));
    breaker.reset(&slow);
    assert_eq!(call(&rig, &breaker, &slow, 1).await, (true, 1));
}

#[tokio::test(start_paused = true)]
async fn an_open_circuit_lets_one_trial_through_after_its_time() {
    let (rig, breaker) = (Rig::local().await, CircuitBreaker::new(1).reset_after(secs(60)));
    let slow = endpoint(&rig, "slow").await;
    for _ in 0..2 {
        assert_eq!(call(&rig, &breaker, &slow, 31).await, (false, 30));
        sleep(secs(59)).await;
        assert_eq!(call(&rig, &breaker, &slow, 1).await, (false, 0));
        sleep(secs(1)).await;
        assert_eq!(breaker.circuit(&slow), Circuit::HalfOpen);
    }
    let both = tokio::join!(call(&rig, &breaker, &slow, 5), call(&rig, &breaker, &slow, 5));
    assert_eq!((both, breaker.circuit(&slow)), (((true, 5), (false, 0)), Circuit::Closed));
}

#[tokio::test]
async fn on_a_hop_time_outs_count_and_an_applications_faults_do_not() {
    let (rig, breaker) = (Rig::new().await, CircuitBreaker::new(2));
    let [input, absent, strict] = rig.channels(["in", "absent", "strict"]);
    let _strict = rig.serve(&strict, |_| Err::<(), _>(Fault::new("out-of-stock", "none"))).await;
    let gateway = Gateway::<u32, u32>::new(&rig.sender, Hop::new(&strict).breaker(&breaker));
    let hop = Hop::new(&absent).coupled().timeout(secs(1) / 20).breaker(&breaker);
    let _route = rig.from(&input).to(hop).start().await.unwrap();
    for complaint in ["timed out", "timed out", "is open after 2 failures"] {
        assert_eq!(code(soon(gateway.request(&1)).await), "out-of-stock");
        let error = rig.ask(&input, "x").await.unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
    }
}
