//! `jcoupling compare`.

use serde_json::{Value, json};

use super::run;

const ROWS: [&str; 17] = ["1", "2", "3", "4", "5", "6", "7", "8", "9", "M1", "M2", "R1", "R2", "R3", "R4", "R5", "R6"];

fn system<'a>(report: &'a Value, name: &str) -> &'a Value {
    let mut systems = report["systems"].as_array().unwrap().iter();
    systems.find(|system| system["name"] == name).unwrap_or_else(|| panic!("no {name} in {report}"))
}

/// The rows in which `field` has this value.
fn rows(system: &Value, field: &str, value: impl Into<Value>) -> Vec<&'static str> {
    let value = value.into();
    ROWS.into_iter().filter(|row| system["cells"][row][field] == value).collect()
}

#[test]
fn the_published_table_stands_beside_measured_transports() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("local://{}", folder.path().display());
    let outcome = run(&format!("compare --json --rounds 3 --url local:// --url {url}"));
    let report = outcome.report();
    assert_eq!((outcome.status, report["rows"].as_array().unwrap().len()), (Some(0), 17));
    for (name, full, partial) in [
        ("Java Spaces", "1 3 4 6 8", "9"),
        ("Axis", "1 4 5 7 R2 R3 R4 R5", "6"),
        ("CORBA", "1 4 5 6 7 8 R2 R3 R4 R5 R6", "9"),
        ("JMS", "1 3 4 6 8 9 R1 R5", "2 R2 R3"),
        ("WebSphere MQ", "1 3 4 6 7 8 9 M1 R1 R5", "2 R2 R3"),
        ("MSMQ", "1 3 4 6 8 M1", "2 9"),
        ("MPI", "1 2 3 4 5 7 M1 M2 R1", "9"),
    ] {
        let published = system(&report, name);
        assert_eq!(["full", "partial"].map(|support| rows(published, "support", support).join(" ")), [full, partial]);
        assert!(published["measured"] == false && published["source"].as_str().unwrap().contains("Aldred"));
    }
    for (name, durable) in [("local", false), ("local #2", true)] {
        let live = system(&report, name);
        assert_eq!(rows(live, "holds", true), ROWS);
        assert_eq!(rows(live, "means", "protocol"), ["M1", "M2"]);
        assert!(ROWS.iter().all(|row| live["cells"][row]["latency_us"].is_f64()));
        assert_eq!((&live["measured"], &live["capabilities"]["durable"]), (&json!(true), &json!(durable)));
    }
    assert_eq!(jcoupling::connect(url).wait().unwrap().destinations().wait().unwrap(), []);
}

#[test]
fn a_hub_is_probed_and_its_token_stays_out_of_the_report() {
    let (hub, bus) = super::hub();
    let outcome = run(&format!("compare --json --rounds 3 --url {}", hub.url()));
    let report = outcome.report();
    assert_eq!(rows(system(&report, "quic"), "holds", true), ROWS, "{report}");
    assert_eq!(system(&report, "quic")["place"], format!("at {}", hub.local_addr()));
    assert!(!outcome.ok().contains(hub.url().rsplit('=').next().unwrap()));
    assert_eq!(bus.destinations().wait().unwrap(), []);
}

#[test]
fn every_format_marks_what_was_not_measured() {
    let [text, markdown, page] = std::thread::scope(|scope| {
        let start = |format| scope.spawn(move || run(&format!("compare --rounds 1 --format {format}")).ok().to_owned());
        ["text", "markdown", "html"].map(start).map(|thread| thread.join().unwrap())
    });
    for output in [&text, &markdown, &page] {
        assert!(["not measured", "Aldred", "native", "Deduplication"].iter().all(|word| output.contains(word)));
    }
    let coupled = text.lines().find(|line| line.contains("Time coupled")).unwrap();
    assert!(coupled.split_whitespace().skip(3).take(9).eq("- + + - - - + + native".split(' ')), "{coupled}");
    let table: Vec<_> = markdown.lines().filter(|line| line.starts_with('|')).collect();
    assert!(table.len() > 30 && table.iter().all(|line| line.matches('|').count() == 11));
    assert!(page.starts_with("<!DOCTYPE html>"));
    assert!(["<script", "src=", "href=", "url("].iter().all(|outside| !page.contains(outside)));
}

#[test]
fn a_bad_url_is_refused_without_repeating_it() {
    for url in ["user:secret@nowhere", "carrier-pigeon://user:secret@loft"] {
        let outcome = run(&format!("compare --url {url}"));
        assert_eq!((outcome.status, outcome.text()), (Some(2), ""));
        assert!(outcome.stderr.contains("scheme") && !outcome.stderr.contains("secret"), "{}", outcome.stderr);
    }
}

#[test]
#[ignore = "needs RabbitMQ: run scripts/test"]
fn bare_amqp_fails_time_coupling_and_the_amqp_transport_does_not() {
    let url = std::env::var("JCOUPLING_AMQP_URL").unwrap();
    let outcome = run(&format!("compare --json --rounds 3 --url {url}"));
    let report = outcome.report();
    let (ours, bare) = (system(&report, "amqp"), system(&report, "bare AMQP"));
    assert_eq!(rows(ours, "holds", true), ROWS, "{ours}");
    assert_eq!(rows(ours, "means", "native"), ["1", "2", "3", "4", "6", "8", "9"]);
    assert_eq!(rows(bare, "holds", false), ["5", "R1", "R2", "R4"], "{bare}");
    assert_eq!(bare["cells"]["5"]["seen"], "the send was done though no application had taken the message");
    assert_eq!(rows(bare, "means", "workaround"), ["M1", "M2", "R3", "R5", "R6"]);
    assert!(!outcome.ok().contains('@'));
}
