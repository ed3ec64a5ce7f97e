//! `jcoupling explain`.

use super::run;

#[test]
fn a_pattern_is_described_drawn_and_replayed() {
    let text = run("explain c14").ok().to_owned();
    for part in [
        "C14: non-blocking send, blocking receive, time-decoupled, channel\n",
        "in part:  JMS, WebSphere MQ, MSMQ\n",
        "│── send m1 ─",
        "█ still blocked",
        "closes and is gone",
        "accepted by: C14\n  rejected by: C6, C10, C13, C16, C22\n",
    ] {
        assert!(text.contains(part), "{part} is missing from\n{text}");
    }
}

#[test]
fn mermaid_shows_who_is_held() {
    let chart = run("explain C3 --format mermaid").ok().to_owned();
    assert!(chart.starts_with("sequenceDiagram\n") && chart.contains("L1-->>L3: refused\n"), "{chart}");
    assert!(chart.contains("L0->>L1: send m1\n    activate L0\n"), "{chart}");
    assert_eq!(chart.matches(" activate L0").count(), chart.matches(" deactivate L0").count());
    assert!(!chart.contains("activate L2"), "{chart}");
}

#[test]
fn svg_is_a_whole_image() {
    let image = run("explain C17 --format SVG").ok().to_owned();
    assert!(image.starts_with("<svg xmlns=") && image.ends_with("</svg>\n"));
    assert!(image.contains(">receiver 2</text>") && image.contains(": not delivered</text>"));
}

#[test]
fn an_unknown_pattern_is_refused() {
    let outcome = run("explain C25");
    outcome.failed(2, "C1 to C24");
}
