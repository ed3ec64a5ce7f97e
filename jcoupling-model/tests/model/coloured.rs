//! Coloured nets: binding, merging, unfolding and drawing.

use jcoupling_model::{Colour, Error, Limits, Net, PtNet, Token, Var, call, pnml};

const X: Var = Var("x");
const Y: Var = Var("y");

fn refusal(net: &Net) -> String {
    match net.explore(Limits::default()) {
        Err(Error::Invalid(cause)) => cause,
        other => panic!("expected a refusal, got {other:?}"),
    }
}

fn pairing() -> Net {
    let mut net = Net::new("pairing");
    net.mark("socks", ["red", "red", "blue"]).mark("light", [()]);
    let pair = net.transition("pair").take("socks", X).take("socks", X);
    pair.read("light", ()).put("pairs", (X, 2));
    net
}

#[test]
fn two_arcs_need_two_tokens_and_agree_on_a_variable() {
    let space = pairing().explore(Limits::default()).unwrap();
    let end = space.deadlock().unwrap();
    assert_eq!(end.steps, ["pair (x=red)"]);
    assert_eq!(end.marking.to_string(), "light=1, pairs=(red, 2), socks=blue");
    assert_eq!(space.bounds().next(), Some(("socks", 3)));
}

#[test]
fn merged_transitions_of_one_name_fire_as_one() {
    let (mut left, mut right) = (Net::new("left"), Net::new("right"));
    left.mark("a", [1, 2]).transition("meet").take("a", X);
    right.mark("b", [2, 3]);
    right.transition("meet").take("b", X).put("met", X);
    let space = left.merge(right).explore(Limits::default()).unwrap();
    assert_eq!(space.states(), 2);
    assert!(space.deadlock().unwrap().marking.has("met", 2));
}

#[test]
fn an_unbound_variable_is_named() {
    let mut net = Net::new("broken");
    net.transition("t").take("a", X).put("b", (X, Y));
    assert!(refusal(&net).contains("variable y"));
    let mut net = Net::new("broken");
    net.transition("t").take("a", call("f", [X], |[x]| x.clone()));
    assert!(refusal(&net).contains("variable x"));
}

#[test]
fn a_token_of_the_wrong_colour_is_refused() {
    let mut net = pairing();
    net.colour("pairs", Colour::Tuple(vec![Colour::Text, Colour::Int]));
    assert!(net.explore(Limits::default()).is_ok());
    net.colour("pairs", Colour::Text);
    assert!(refusal(&net).contains("\"pairs\" has the colour Text but gets (red, 2)"));
}

#[test]
fn ever_growing_tokens_meet_the_memory_limit() {
    let mut net = Net::new("growing");
    let longer = call("longer", [X], |[x]| Token::list(x.items().iter().chain([&Token::Dot])));
    net.mark("list", [()]).transition("grow").swap("list", X, longer);
    let result = net.explore(Limits::default().with_memory(1 << 20));
    assert!(matches!(result, Err(Error::Undecided { explored, .. }) if explored < 1000));
}

#[test]
fn unfolding_keeps_the_state_space_through_pnml() {
    let mut net = pairing();
    // These print alike, and must stay apart.
    net.mark("socks", [Token::Int(1), "1".into()]);
    net.transition("lose").take("socks", X);
    net.ends_when(|marking| marking.count("pairs") == 1);
    let unfolded = net.unfold(Limits::default()).unwrap();
    let reread = pnml::read(pnml::write(&unfolded).as_bytes()).unwrap();
    let facts = |space: jcoupling_model::StateSpace| {
        let doom = space.non_termination().map(|trace| trace.steps.len());
        (space.states(), space.edges(), doom)
    };
    assert_eq!(facts(reread.explore(Limits::default()).unwrap()), facts(net.explore(Limits::default()).unwrap()));
}

#[test]
fn dot_shows_inscriptions_and_keeps_names_as_text() {
    let dot = pairing().to_dot();
    assert!(dot.contains(r#"p0 [shape=ellipse, label="socks\nred, red, blue"];"#));
    assert!(dot.contains(r#"p1 -> t0 [label="•", dir=both];"#));
    assert!(dot.contains(r#"t0 -> p2 [label="(x, 2)"];"#));
    let mut net = PtNet::new("a\"b");
    net.transition("\"]; x [\\", [("p\n&lt;", 2)], []);
    let dot = net.to_dot();
    assert!(dot.starts_with(r#"digraph "a\"b" {"#));
    assert!(dot.contains(r#"label="\"]; x [\\"];"#) && dot.contains(r#""p\n&amp;lt;""#));
    assert!(dot.contains(r#"p0 -> t0 [label="2"];"#));
}
