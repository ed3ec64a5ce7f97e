//! Drawings in Graphviz's DOT language.

use crate::token::listed;
use crate::{Net, PtNet};

/// A graph whose nodes are numbered, so that a name is only ever a label.
pub(crate) struct Graph(String);

impl Graph {
    pub fn new(name: &str) -> Self {
        Self(format!("digraph {} {{\n  rankdir=LR;\n", quote(name)))
    }

    pub fn node(&mut self, id: &str, shape: &str, label: &str) {
        self.0 += &format!("  {id} [shape={shape}, label={}];\n", quote(label.trim_end()));
    }

    pub fn edge(&mut self, from: &str, to: &str, label: &str, both_ways: bool) {
        let direction = if both_ways { ", dir=both" } else { "" };
        self.0 += &format!("  {from} -> {to} [label={}{direction}];\n", quote(label));
    }

    pub fn finish(self) -> String {
        self.0 + "}\n"
    }
}

fn quote(text: &str) -> String {
    let mut quoted = String::from('"');
    for letter in text.chars() {
        match letter {
            '"' | '\\' => quoted.extend(['\\', letter]),
            // Graphviz expands entities in labels.
            '&' => quoted += "&amp;",
            '\n' => quoted += "\\n",
            _ if letter.is_control() => quoted.push(' '),
            _ => quoted.push(letter),
        }
    }
    quoted + "\""
}

pub(crate) fn coloured(net: &Net) -> String {
    let mut graph = Graph::new(&net.name);
    for (index, (name, place)) in net.places.iter().enumerate() {
        let label = format!("{name}\n{}", listed(&place.initial));
        graph.node(&format!("p{index}"), "ellipse", &label);
    }
    for (index, (name, arcs)) in net.transitions.iter().enumerate() {
        let id = format!("t{index}");
        let guards: String = arcs.guards.iter().map(|g| format!("\n[{g:?}]")).collect();
        graph.node(&id, "box", &format!("{name}{guards}"));
        for input in &arcs.inputs {
            let (from, label) = (format!("p{}", input.place), input.pattern.to_string());
            graph.edge(&from, &id, &label, !input.consumes);
        }
        for (place, output) in &arcs.outputs {
            graph.edge(&id, &format!("p{place}"), &output.to_string(), false);
        }
    }
    graph.finish()
}

pub(crate) fn plain(net: &PtNet) -> String {
    let unless = |usual: u64, number: u64| match number == usual {
        true => String::new(),
        false => number.to_string(),
    };
    let mut graph = Graph::new(&net.name);
    for (index, (name, tokens)) in net.places.iter().enumerate() {
        let label = format!("{name}\n{}", unless(0, *tokens));
        graph.node(&format!("p{index}"), "ellipse", &label);
    }
    for (index, (name, weights)) in net.transitions.iter().enumerate() {
        let id = format!("t{index}");
        graph.node(&id, "box", name);
        for (place, weight) in &weights.inputs {
            graph.edge(&format!("p{place}"), &id, &unless(1, *weight), false);
        }
        for (place, weight) in &weights.outputs {
            graph.edge(&id, &format!("p{place}"), &unless(1, *weight), false);
        }
    }
    graph.finish()
}
