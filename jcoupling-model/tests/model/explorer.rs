//! State spaces of place/transition nets, against arithmetic and a naive explorer.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use jcoupling_model::{Error, Limit, Limits, PtNet};

fn switches(count: usize) -> PtNet {
    let mut net = PtNet::new("switches");
    for n in 0..count {
        let (off, on) = (format!("off {n}"), format!("on {n}"));
        net.mark(&off, 1).transition(&format!("up {n}"), [(&*off, 1)], [(&*on, 1)]).transition(
            &format!("down {n}"),
            [(&*on, 1)],
            [(&*off, 1)],
        );
    }
    net
}

fn limit_of(net: &PtNet, limits: Limits) -> Limit {
    match net.explore(limits) {
        Err(Error::Undecided { limit, .. }) => limit,
        other => panic!("expected no verdict, got {other:?}"),
    }
}

#[test]
fn independent_switches_multiply() {
    let space = switches(11).explore(Limits::default()).unwrap();
    assert_eq!((space.states(), space.edges()), (2048, 11 * 2048));
    assert_eq!(space.deadlock(), None);
}

#[test]
fn the_state_limit_is_exact() {
    let net = switches(4);
    assert!(net.explore(Limits::default().with_states(16)).is_ok());
    for too_few in [0, 15] {
        let limits = Limits::default().with_states(too_few);
        assert_eq!(limit_of(&net, limits), Limit::States);
    }
}

#[test]
fn a_limit_gives_no_verdict_even_when_a_deadlock_was_passed() {
    let mut net = PtNet::new("unbounded");
    net.mark("running", 1).transition("halt", [("running", 1)], []).transition(
        "make",
        [("running", 1)],
        [("running", 1), ("heap", 1)],
    );
    let limits = Limits::default();
    assert_eq!(limit_of(&net, limits.with_states(500)), Limit::States);
    assert_eq!(limit_of(&net, limits.with_memory(50_000)), Limit::Memory);
    net.mark("heap", u64::MAX - 3);
    assert_eq!(limit_of(&net, limits), Limit::Tokens);
}

#[test]
fn a_livelock_is_not_a_deadlock_but_breaks_weak_termination() {
    let mut net = PtNet::new("trap");
    net.mark("start", 1)
        .transition("finish", [("start", 1)], [("end", 1)])
        .transition("stray", [("start", 1)], [("ping", 1)])
        .transition("there", [("ping", 1)], [("pong", 1)])
        .transition("back", [("pong", 1)], [("ping", 1)])
        .transition("never", [("start", 2)], []);
    net.ends_in([("end", 1)]).unwrap();
    let space = net.explore(Limits::default()).unwrap();
    assert_eq!(space.deadlock(), None);
    assert_eq!(space.non_termination().unwrap().steps, ["stray"]);
    assert!(space.dead_transitions().eq(["never"]));
    assert!(net.ends_in([("nowhere", 1)]).is_err());
}

#[test]
fn an_empty_net_has_one_dead_state() {
    let space = PtNet::new("").explore(Limits::default()).unwrap();
    assert_eq!((space.states(), space.edges()), (1, 0));
    assert_eq!(space.deadlock().unwrap().steps.len(), 0);
}

type Arcs = Vec<(usize, u64)>;

/// Each marking with its distance and its successors.
fn naive(initial: &[u64], arcs: &[(Arcs, Arcs)]) -> BTreeMap<Vec<u64>, (usize, Vec<Vec<u64>>)> {
    let mut found = BTreeMap::new();
    let mut queue = VecDeque::from([(initial.to_vec(), 0)]);
    while let Some((marking, distance)) = queue.pop_front() {
        if found.contains_key(&marking) {
            continue;
        }
        let fire = |(inputs, outputs): &(Arcs, Arcs)| {
            let mut next = marking.clone();
            for &(place, weight) in inputs {
                next[place] = next[place].checked_sub(weight)?;
            }
            outputs.iter().for_each(|arc| next[arc.0] += arc.1);
            Some(next)
        };
        let successors: Vec<_> = arcs.iter().filter_map(fire).collect();
        queue.extend(successors.iter().map(|next| (next.clone(), distance + 1)));
        found.insert(marking, (distance, successors));
    }
    found
}

#[test]
fn random_nets_agree_with_a_naive_explorer() {
    let mut random = fastrand::Rng::with_seed(8);
    let mut seen = BTreeSet::new();
    for round in 0..300 {
        let places = random.usize(2..12);
        let names: Vec<_> = (0..places).map(|place| format!("p{place}")).collect();
        let named = |arc: &(usize, u64)| (names[arc.0].as_str(), arc.1);
        // Large counts need several bytes; weights that are kept make the net finite.
        let scale = [1, 1, 200][round % 3];
        let initial: Vec<_> = (0..places).map(|_| random.u64(0..2) * scale).collect();
        let mut net = PtNet::new("random");
        for (name, tokens) in names.iter().zip(&initial) {
            net.mark(name, *tokens);
        }
        let mut arcs = Vec::new();
        for transition in 0..random.usize(1..14) {
            let weights = vec![scale; random.usize(1..3)];
            let mut side = || -> Arcs { weights.iter().map(|w| (random.usize(..places), *w)).collect() };
            let (inputs, outputs) = (side(), side());
            let name = format!("t{transition}");
            net.transition(&name, inputs.iter().map(named), outputs.iter().map(named));
            arcs.push((inputs, outputs));
        }
        let expected = naive(&initial, &arcs);
        let end = expected.keys().nth(random.usize(..expected.len())).unwrap();
        let ends = names.iter().map(String::as_str).zip(end.iter().copied());
        net.ends_in(ends).unwrap();
        let mut hopeful = BTreeSet::from([end]);
        while let Some((marking, _)) = expected
            .iter()
            .find(|(marking, (_, next))| !hopeful.contains(marking) && next.iter().any(|next| hopeful.contains(next)))
        {
            hopeful.insert(marking);
        }
        let dead = expected.iter().filter(|(m, s)| s.1.is_empty() && *m != end);
        let doomed = expected.iter().filter(|(m, _)| !hopeful.contains(m));
        let nearest = (dead.map(|m| m.1.0).min(), doomed.map(|m| m.1.0).min());

        let space = net.explore(Limits::default()).unwrap();
        let edges: usize = expected.values().map(|state| state.1.len()).sum();
        assert_eq!((space.states(), space.edges()), (expected.len(), edges as u64));
        let length = |trace: jcoupling_model::Trace| trace.steps.len();
        let found = (space.deadlock().map(length), space.non_termination().map(length));
        assert_eq!(found, nearest, "round {round}");
        for (place, (_, bound)) in space.bounds().enumerate() {
            assert_eq!(Some(bound), expected.keys().map(|m| m[place]).max());
        }
        seen.insert((found.0.is_some(), found.1.is_some()));
    }
    assert_eq!(seen.len(), 3, "deadlocks, livelocks and sound nets all occur");
}
