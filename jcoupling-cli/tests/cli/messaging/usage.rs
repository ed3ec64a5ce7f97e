//! Arguments, help, completions and `selector`.

use super::{Broker, words};
use crate::support::{Finished, Running, jcoupling, run};

fn alone(line: &str) -> Finished {
    run(&mut jcoupling(&words(line)), "")
}

#[test]
fn selector_prints_true_or_false_and_refuses_bad_syntax() {
    let headers = r#"`{"n": 17, "x": 17.0, "s": "17", "b": true, "gone": null, "raw": {"base64": "AP8="}}`"#;
    let with = |selector| alone(&format!("selector --headers {headers} -- `{selector}`"));
    assert_eq!(with("-n/4 = -4 AND x/4 = 4.25 AND s = '17' AND b AND gone IS NULL AND raw IS NOT NULL").ok(), "true\n");
    assert_eq!(with("s = 17").ok(), "false\n");
    assert_eq!(with("").ok(), "true\n");
    assert_eq!(with("n = = 1").failed(2, "column 5").text(), "");
    alone("selector --headers [1] -- TRUE").failed(2, "not a JSON object");
    alone(r#"selector --headers {"a":[]} -- TRUE"#).failed(2, "header a");
}

#[test]
fn bad_usage_is_status_2_and_names_the_cause() {
    let broker = Broker::directory();
    for (line, cause) in [
        ("send orders x", "write address:NAME"),
        ("send channel:a x --timeout 5", "unit"),
        ("send channel:a x --until done", "processed"),
        ("send channel:a x --header k", "K=V"),
        ("send channel:a x --header =v", "K=V"),
        ("send channel:a x --header k:=text", "not JSON"),
        ("send channel:a x --header k:=9223372036854775808", "64 bits"),
        ("send channel:a x --header k=1 --header k:=1", "twice"),
        ("send channel:a x --lines", "cannot be used with"),
        ("send channel:a x --binary", "cannot be used with"),
        ("send channel:a x --coupled --delay 1s", "cannot be used with"),
        ("send channel:a x --coupled --ticket", "cannot be used with"),
        ("send channel:a x --ticket --until sent", "a ticket is for the response"),
        ("receive channel:a --selector `a >`", "column 4"),
        ("receive channel:a --subscription s", "not a topic"),
        ("serve channel:a", "<COMMAND>"),
        ("collect jct1.cut", "not a whole ticket"),
        ("dead list --reason bored", "expired"),
    ] {
        assert_eq!(broker.run(line).failed(2, cause).text(), "", "{line}");
    }
    alone("send channel:a x").failed(2, "JCOUPLING_URL");
}

#[test]
fn the_url_stands_before_or_after_the_command_and_beats_the_environment() {
    let (broker, other) = (Broker::directory(), Broker::directory());
    let url = &broker.url;
    other.run(&format!("--url `{url}` send channel:a 1")).ok();
    other.run(&format!("`--url={url}` send channel:a 2")).ok();
    other.run(&format!("send channel:a 3 --url `{url}`")).ok();
    assert_eq!(broker.run("receive channel:a --count 3").ok(), "1\n2\n3\n");
    for line in ["--url local:// dead purge", "dead --url local:// purge", "dead purge --url local://"] {
        assert_eq!(alone(line).ok(), "0\n");
    }
    alone("--url local:// inspect --url local://").failed(2, "multiple times");
    alone("--url local:// selector TRUE").failed(2, "unexpected argument '--url'");
    alone("--url").failed(2, "--url");
}

#[test]
fn help_has_examples_and_nothing_shows_the_url() {
    let with_url = |url, line: &str| run(jcoupling(&words(line)).env("JCOUPLING_URL", url), "");
    let overview = alone("--help");
    let listed = overview.ok().lines().skip_while(|line| *line != "Commands:").skip(1);
    let listed = listed.take_while(|line| !line.starts_with("  help")).filter(|line| !line.starts_with("   "));
    let commands: Vec<_> = listed.filter_map(|line| line.split_whitespace().next()).collect();
    assert!(commands.contains(&"send") && commands.contains(&"net"), "{commands:?}");
    for command in commands.into_iter().chain(["", "dead list", "net check"]) {
        let help = with_url("local://?token=hunter2", &format!("{command} --help"));
        assert!(help.ok().contains("Examples:\n  ") && !help.ok().contains("hunter2"), "{command}");
    }
    for url in ["user:hunter2@host", "other://user:hunter2@host", "local://?prefetch=hunter2", "local://?a=hunter2"] {
        let finished = with_url(url, "send channel:a x");
        assert!(!finished.failed(2, "jcoupling: ").stderr.contains("hunter2"), "{}", finished.stderr);
    }
}

#[test]
fn completions_know_the_commands_and_their_options() {
    for shell in ["bash", "zsh", "fish", "powershell", "elvish"] {
        let script = alone(&format!("completions {shell}"));
        assert!(script.ok().contains("receive") && script.ok().contains("subscription"), "{shell}");
    }
}

#[test]
fn a_closed_pipe_is_no_error() {
    for line in ["completions bash", "--help", "selector TRUE", "inspect --url local://"] {
        let mut running = Running::start(&mut jcoupling(&words(line)));
        running.stdout = None;
        assert_eq!(running.finish().failed(0, "").stderr, "", "{line}");
    }
}
