//! `matrix`.

use serde_json::Value;

use super::Broker;
use crate::support::{jcoupling, run};

fn all_ids() -> Vec<String> {
    let family = |(letter, count)| (1..=count).map(move |number| format!("{letter}{number}"));
    [('C', 24), ('M', 2), ('R', 6)].into_iter().flat_map(family).collect()
}

#[test]
fn with_no_url_the_table_shows_every_pattern_passing() {
    let table = run(&mut jcoupling(&["matrix"]), "");
    let passed = table.ok().lines().filter(|row| row.contains("  passed  ")).filter_map(|row| row.split(' ').next());
    assert_eq!(passed.collect::<Vec<_>>(), all_ids());
    let classic = table.ok().lines().find(|row| row.starts_with("C13 ")).unwrap();
    assert_eq!(classic.split_whitespace().collect::<Vec<_>>()[1..5], ["blocking", "blocking", "decoupled", "channel"]);
    assert!(table.ok().ends_with("\n32 passed, 0 failed\n"));
}

#[test]
fn json_has_every_result_and_the_bus_is_left_as_it_was() {
    let broker = Broker::directory();
    broker.run("send channel:mine x").ok();
    let before = broker.run("inspect");
    let report: Value = serde_json::from_str(broker.run("matrix --json").ok()).unwrap();
    let passed = report["results"].as_array().unwrap().iter().filter(|result| result["ok"] == true);
    assert_eq!(passed.map(|result| result["id"].as_str().unwrap()).collect::<Vec<_>>(), all_ids());
    assert_eq!(broker.run("inspect").ok(), before.ok());
}

#[test]
fn a_failing_check_makes_the_status_1() {
    let finished = run(&mut jcoupling(&["matrix", "--json", "--url", "local://?max_body=1"]), "");
    let report = &finished.failed(1, "these checks failed: ").json_lines()[0];
    let responses = report["results"].as_array().unwrap().iter().find(|result| result["id"] == "R3").unwrap();
    assert!(report["ok"] == false && responses["ok"] == false, "{report}");
}
