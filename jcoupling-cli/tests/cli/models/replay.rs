//! Ties model to code: traces of the conformance suite, replayed on the nets.

#[path = "../../../src/models/explain/translate.rs"]
mod translate;

use std::time::Duration;

use jcoupling::Pattern;
use jcoupling_conformance::broken::Flaw;
use jcoupling_conformance::{CheckResult, Suite};
use jcoupling_model::Limits;
use jcoupling_model::coupling::{Coupling, Replay};

fn replay(result: &CheckResult, net: Coupling) -> Replay {
    net.replay(&translate::events(&result.trace).unwrap(), Limits::default()).unwrap()
}

fn each_trace_fits_its_own_net_and_no_neighbour(url: &str) {
    let bus = jcoupling::connect(url).wait().unwrap();
    let report = Suite::matrix(&bus).only(Pattern::ALL.map(|pattern| pattern.to_string())).unwrap().wait();
    bus.close().wait().unwrap();
    report.assert_ok();
    assert_eq!(report.results().len(), 24);
    for result in report.results() {
        let own = translate::coupling(result.pattern.unwrap());
        assert_eq!(replay(result, own), Replay::Accepted, "{own}: {:?}", translate::events(&result.trace));
        for neighbour in own.neighbours() {
            assert_ne!(replay(result, neighbour), Replay::Accepted, "{neighbour} accepts the trace of {own}");
        }
    }
}

#[test]
fn traces_in_memory() {
    each_trace_fits_its_own_net_and_no_neighbour("local://");
}

#[test]
fn traces_on_disk() {
    let folder = tempfile::tempdir().unwrap();
    each_trace_fits_its_own_net_and_no_neighbour(&format!("local://{}", folder.path().display()));
}

#[test]
fn traces_over_quic() {
    let (hub, _bus) = super::hub();
    each_trace_fits_its_own_net_and_no_neighbour(hub.url());
}

#[test]
#[ignore = "needs RabbitMQ: run scripts/test"]
fn traces_over_amqp() {
    each_trace_fits_its_own_net_and_no_neighbour(&std::env::var("JCOUPLING_AMQP_URL").unwrap());
}

#[tokio::test]
async fn the_traces_of_broken_transports_are_rejected() {
    let record = async |flaw: &Flaw| {
        let broken = flaw.wrap(jcoupling::connect("local://").await.unwrap().integrator().clone());
        // These two show only by a wait that runs out, which is right however short it is.
        let loses = matches!(flaw, Flaw::TopicAsChannel | Flaw::ForgetsUnsettled);
        let suite = Suite::for_integrator(broken).patience(Duration::from_secs(if loses { 4 } else { 30 }));
        suite.only([flaw.caught_by().to_string()]).unwrap().await
    };
    let reports = futures_util::future::join_all(Flaw::ALL.iter().map(record)).await;
    let accepted = Flaw::ALL.iter().zip(reports).filter_map(|(flaw, report)| {
        let result = &report.results()[0];
        let is_accepted = replay(result, translate::coupling(flaw.caught_by())) == Replay::Accepted;
        is_accepted.then(|| format!("{flaw:?} ({}): {:?}\n", result.observed, translate::events(&result.trace)))
    });
    let accepted: String = accepted.collect();
    assert!(accepted.is_empty(), "the nets accept these:\n{accepted}");
}
