//! Adapter synthesis, checked by exploring the closed system.

use jcoupling_model::adapter::{Adapter, CHECKOUT, Problem, Step};
use jcoupling_model::{Error, Limits};

fn parse(text: &str) -> Problem {
    Problem::parse(text.as_bytes()).unwrap()
}

/// Whatever is synthesised must pass the explorer, which shares none of the synthesis's reasoning.
fn synthesize(text: &str) -> Option<Adapter> {
    let problem = parse(text);
    let adapter = problem.synthesize(Limits::default()).unwrap()?;
    let closed = adapter.closed_system().explore(Limits::default()).unwrap();
    assert_eq!((closed.deadlock(), closed.non_termination()), (None, None), "{text}");
    assert!(closed.bounds().all(|(_, bound)| bound <= problem.bound()));
    Some(adapter)
}

#[test]
fn checkout_deadlocks_without_the_controller_only() {
    let open = parse(CHECKOUT).open_system().explore(Limits::default()).unwrap();
    assert!(open.deadlock().is_some());
    let adapter = synthesize(CHECKOUT).unwrap();
    let used = |rule: &str| adapter.transitions().any(|t| *t.1 == Step::Apply(rule.into()));
    let rules = CHECKOUT.lines().filter(|line| line.contains("->"));
    assert!(rules.map(|line| line.split(':').next().unwrap().trim()).all(used));
}

#[test]
fn checkout_needs_its_aggregator() {
    let text = CHECKOUT.replace("late_success:", "# late_success:");
    assert_eq!(synthesize(&text), None);
}

const GUESSING: &str = "
service a STYLE
  initial s
  final f
  s !go left
  s !HINT right
  left ?l f
  right ?r f
mediator
  go_left: a.go -> a.l
  go_right: a.HINT -> a.r";

#[test]
fn the_controller_cannot_see_inside_a_service() {
    for style in ["synchronous", "asynchronous"] {
        let text = GUESSING.replace("STYLE", style);
        assert!(synthesize(&text.replace("HINT", "hint")).is_some());
        assert_eq!(synthesize(&text.replace("HINT", "go")), None, "{style}");
    }
}

#[test]
fn the_controller_cannot_make_a_services_choice() {
    let text = "service a synchronous\ninitial s\nfinal f\ns !good f\ns !bad stuck\n\
                mediator\none: a.good ->\nother: a.bad ->";
    assert_eq!(synthesize(text), None);
    assert!(synthesize(&text.replace("stuck", "f")).is_some());
}

#[test]
fn an_endless_conversation_is_not_termination() {
    let text = "service a\ninitial s\nfinal f\ns !ping t\nt ?pong s\nt ?stop f\n\
                mediator\necho: a.ping -> a.pong";
    assert_eq!(synthesize(text), None);
    let adapter = synthesize(&format!("{text}\nend: a.ping -> a.stop")).unwrap();
    let mut run = adapter.run();
    let mut answer = || {
        run.arrived("a.ping").unwrap();
        std::iter::from_fn(|| run.step()).last().unwrap().to_string()
    };
    assert_eq!([answer(), answer()], ["send a.pong", "send a.stop"]);
}

#[test]
fn the_bound_and_the_limits_are_kept() {
    let text = "service a\ninitial s\nfinal f\ns !m t\nt !m f\nmediator\ndrop: a.m ->";
    assert_eq!(synthesize(text), None);
    assert!(synthesize(&format!("bound 2\n{text}")).is_some());
    let limited = parse(CHECKOUT).synthesize(Limits::default().with_states(20));
    assert!(matches!(limited, Err(Error::Undecided { .. })));
}

#[test]
fn random_problems_get_sound_controllers_and_no_false_refusals() {
    let mut random = fastrand::Rng::with_seed(32);
    let mut solved = 0;
    for _ in 0..300 {
        let mut text = String::new();
        for name in ["a", "b"] {
            let style = ["synchronous", "asynchronous"][random.usize(..2)];
            text += &format!("service {name} {style}\ninitial 0\nfinal 2\n");
            let mut labels = ["!x", "?y"];
            random.shuffle(&mut labels);
            text += &format!("0 {} 1\n1 {} 2\n", labels[0], labels[1]);
            for _ in 0..random.usize(..3) {
                let label = labels[random.usize(..2)];
                text += &format!("{} {label} {}\n", random.u8(..3), random.u8(..3));
            }
        }
        text += "mediator\n";
        let rules = ["a.x -> b.y", "b.x -> a.y", "a.x -> a.y", "b.x ->", "a.x, b.x -> a.y, b.y"];
        for (index, rule) in rules.iter().enumerate().filter(|_| random.u8(..4) > 0) {
            text += &format!("r{index}: {rule}\n");
        }
        let adapter = synthesize(&text);
        solved += usize::from(adapter.is_some());
        if let Ok(open) = parse(&text).open_system().explore(Limits::default().with_states(500)) {
            let is_sound = open.non_termination().is_none() && open.bounds().all(|b| b.1 <= 1);
            assert!(adapter.is_some() || !is_sound, "{text}");
        }
    }
    assert!((30..270).contains(&solved), "{solved} solved");
}

#[test]
fn a_run_routes_the_same_message_three_ways() {
    let adapter = synthesize(CHECKOUT).unwrap();
    let mut run = adapter.run();
    let script: [(&[_], &[_]); 7] = [
        (&["shop.payment_info", "shop.change"], &["checkout.request"]),
        (&["checkout.chargeable"], &["checkout.reauthorize"]),
        (&["checkout.chargeable"], &["shop.changed"]),
        (&["shop.execute"], &["checkout.charge"]),
        (&["checkout.declined", "checkout.chargeable"], &["shop.not_charged"]),
        (&["shop.execute"], &["checkout.charge"]),
        (&["checkout.declined", "checkout.charged"], &["shop.done"]),
    ];
    for (arrivals, expected) in script {
        arrivals.iter().for_each(|m| run.arrived(m).unwrap());
        let sent = std::iter::from_fn(|| run.step()).filter_map(|step| match step {
            Step::Send(message) => Some(message.as_str()),
            _ => None,
        });
        assert_eq!(sent.collect::<Vec<_>>(), expected);
    }
    for unknown in ["shop.done", "bank.charged", "charged"] {
        assert!(run.arrived(unknown).is_err());
    }
    assert!((0..2000).any(|_| run.arrived("shop.change").is_err()));
}

#[test]
fn files_read_alike_however_they_are_saved() {
    let utf16 = format!("\u{FEFF}{CHECKOUT}");
    let files = [
        utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        utf16.replace('\n', "\r\n").into_bytes(),
        CHECKOUT.replace('\n', "\r").replace("  ", "\t").into_bytes(),
        CHECKOUT.replace("\nservice", "\nService").replace("final", "FINAL").into_bytes(),
    ];
    for file in files {
        assert_eq!(Problem::parse(&file), Ok(parse(CHECKOUT)));
    }
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (from, to, message) in [
        ("format 1", "format 2", "line 5: only `format 1`"),
        ("format 1", "bound 0", "line 5: the bound must be"),
        ("format 1", "initial s", "line 5: this belongs under `service"),
        ("checkout synchronous", "checkout fast", "line 7: a service is"),
        ("service shop", "service checkout", "line 21: there is already"),
        ("final paid", "final payed", "line 21: no move leads to the final state \"payed\""),
        ("final paid", "", "line 21: shop needs"),
        ("?done ", "done ", "line 29: cannot read"),
        ("?done ", "?execute ", "line 29: \"execute\" is both"),
        ("?done ", "?do\u{1b}ne ", "line 29: \"do\\u{1b}ne\" is no name"),
        ("shop.execute", "shop.exec", "line 41: shop does not send \"exec\""),
        ("shop.execute", "shop.done", "line 41: shop does not send \"done\""),
        ("shop.execute", "shed.execute", "line 41: there is no service"),
        ("shop.execute", "typo", "line 41: no rule produces \"typo\""),
        ("  charge:", "  request:", "line 41: there is already a rule"),
        ("  charge:", "  charge", "line 41: a rule reads"),
    ] {
        let error = Problem::parse(CHECKOUT.replace(from, to).as_bytes()).unwrap_err();
        assert!(error.to_string().starts_with(message), "{to}: {error}");
    }
    assert!(Problem::parse(b"").is_err());
}
