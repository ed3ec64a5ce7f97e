//! `jcoupling net`.

use jcoupling_model::adapter::CHECKOUT;
use jcoupling_model::{PtNet, pnml};
use serde_json::json;

use super::{run, run_with};

/// Two tasks that take two locks in opposite order.
fn locks() -> String {
    let mut net = PtNet::new("locks");
    for (task, first, second) in [("a", "x", "y"), ("b", "y", "x")] {
        let (half, done) = (format!("{task}_half"), format!("{task}_done"));
        let released = [(&*done, 1), (first, 1), (second, 1)];
        net.mark(task, 1)
            .mark(first, 1)
            .transition(&format!("{task}1"), [(task, 1), (first, 1)], [(&*half, 1)])
            .transition(&format!("{task}2"), [(&*half, 1), (second, 1)], released);
    }
    pnml::write(&net)
}

#[test]
fn check_counts_and_shows_the_shortest_deadlock() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("locks.pnml");
    std::fs::write(&file, locks()).unwrap();
    let outcome = run(&format!("net check {} --json", file.display()));
    let report = outcome.report();
    assert_eq!(outcome.status, Some(0));
    assert_eq!([&report["states"], &report["edges"], &report["bound"]], [9, 10, 1]);
    assert_eq!(report["deadlock"], true);
    let trace = json!({ "steps": ["a1", "b1"], "marking": { "a_half": 1, "b_half": 1 } });
    assert_eq!(report["deadlock_trace"], trace);
    assert!(report["weakly_terminating"].is_null());
    let text = run_with("net check -", &locks()).ok().to_owned();
    assert!(text.contains("states              9\n") && text.contains("   2. b1\n"), "{text}");
}

#[test]
fn check_takes_final_markings() {
    let done = "net check - --json --final a_done,b_done,x,y=1";
    let report = run_with(done, &locks()).report();
    assert_eq!([&report["deadlock"], &report["weakly_terminating"]], [true, false]);
    let report = run_with(&format!("{done} --final a_half,b_half"), &locks()).report();
    assert_eq!([&report["deadlock"], &report["weakly_terminating"]], [false, true]);
    for wrong in ["nowhere", "x=many"] {
        let outcome = run_with(&format!("net check - --final {wrong}"), &locks());
        outcome.failed(2, wrong);
    }
}

#[test]
fn a_limit_gives_undecided_and_no_verdict() {
    let outcome = run_with("net check - --json --max-states 8", &locks());
    let report = outcome.report();
    assert_eq!((outcome.status, &report["result"]), (Some(5), &json!("undecided")));
    for answer in ["states", "edges", "deadlock", "weakly_terminating", "bound"] {
        assert!(report[answer].is_null(), "{answer}");
    }
    assert_eq!(run_with("net check - --max-states 8", &locks()).text(), "undecided\n");
    for command in ["verify C1", "export C1 --format pnml", "synthesize --example"] {
        let outcome = run(&format!("net {command} --max-states 8"));
        assert_eq!((outcome.status, outcome.text()), (Some(5), ""), "{command}");
    }
}

#[test]
fn a_bad_file_is_named_and_a_name_cannot_steer_the_terminal() {
    let missing = run("net check missing.pnml --json");
    assert!(missing.failed(1, "missing.pnml").stdout.is_empty());
    let cut = run_with("net check -", &locks().replace("</pnml>", ""));
    cut.failed(2, "cut short");
    let hostile = locks().replace("<text>locks", "<text>&#27;[2J");
    assert!(!run_with("net check -", &hostile).ok().contains('\u{1b}'));
    assert!(run("net export C25").stderr.contains("C1 to C24"));
}

#[test]
fn an_exported_pattern_checks_out_as_a_plain_net() {
    let exported = run("net export c1 --format pnml").ok().to_owned();
    let report = run_with("net check - --json", &exported).report();
    assert_eq!([&report["deadlock"], &report["weakly_terminating"]], [false, true]);
    assert!(run("net export loan-broker").ok().contains("credit bureau: reply"));
    assert!(run_with("net export -", &locks()).ok().starts_with("digraph \"locks\" {"));
}

#[test]
fn verify_lists_the_properties() {
    let text = run("net verify C14").ok().to_owned();
    assert!(text.starts_with("C14: 13 of 13 properties hold"), "{text}");
    assert!(text.contains("  ok    the sender works during a send\n"));
    assert_eq!(run("net verify C1 --receivers 1 --json").report()["ok"], true);
    assert_eq!(run("net verify C0").status, Some(2));
}

#[test]
fn synthesis_removes_the_checkout_deadlock() {
    let report = run("net synthesize --example --json").report();
    assert_eq!(report["without_controller"]["deadlock"], true);
    assert_eq!(report["with_controller"]["weakly_terminating"], true);
    // Both systems again, as files, in a process that knows nothing of synthesis.
    for (system, deadlock) in [("open", true), ("closed", false)] {
        let file = run_with(&format!("net synthesize - --emit {system}"), CHECKOUT).ok().to_owned();
        let report = run_with("net check - --json", &file).report();
        assert_eq!([&report["deadlock"], &report["weakly_terminating"]], [deadlock, !deadlock]);
    }
    let controller = run("net synthesize --example --emit controller").ok().to_owned();
    assert!(controller.starts_with("0 -> 1: receive shop."), "{controller}");
    assert!(run("net synthesize --example --emit dot").ok().contains("apply late_success"));
}

#[test]
fn synthesis_says_when_there_is_no_controller() {
    let outcome = run_with("net synthesize - --json", &CHECKOUT.replace("  failure: ", "# "));
    assert_eq!((outcome.status, &outcome.report()["exists"]), (Some(1), &json!(false)));
    assert!(outcome.stderr.contains("no controller exists"));
    let outcome = run_with("net synthesize -", "service a\nnonsense");
    outcome.failed(2, "line 2");
}
