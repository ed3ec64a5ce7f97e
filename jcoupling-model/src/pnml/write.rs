//! Writes a net as a PNML document.

use std::collections::HashSet;

use crate::PtNet;

pub(super) fn document(net: &PtNet) -> String {
    let mut ids = Ids::default();
    let places: Vec<_> = net.places().map(|name| ids.claim(name)).collect();
    let transitions: Vec<_> = net.transitions().map(|name| ids.claim(name)).collect();
    let mut lines = vec![
        r#"<?xml version="1.0" encoding="UTF-8"?>"#.to_owned(),
        r#"<pnml xmlns="http://www.pnml.org/version-2009/grammar/pnml">"#.to_owned(),
        format!(r#"  <net id="{}" type="http://www.pnml.org/version-2009/grammar/ptnet">"#, ids.claim(&net.name)),
        format!("    {}", name(&net.name)),
        format!(r#"    <page id="{}">"#, ids.claim("page")),
    ];
    for (id, (place, tokens)) in places.iter().zip(&net.places) {
        let labels = name(place) + &number("initialMarking", *tokens, 0);
        lines.push(format!(r#"      <place id="{id}">{labels}</place>"#));
    }
    for (id, (transition, weights)) in transitions.iter().zip(&net.transitions) {
        let label = name(transition);
        lines.push(format!(r#"      <transition id="{id}">{label}</transition>"#));
        let place = |index: &u32| &places[*index as usize];
        let inputs = weights.inputs.iter().map(|(p, w)| (place(p), id, w));
        let outputs = weights.outputs.iter().map(|(p, w)| (id, place(p), w));
        for (source, target, weight) in inputs.chain(outputs) {
            let (id, label) = (ids.claim("arc"), number("inscription", *weight, 1));
            let ends = format!(r#"source="{source}" target="{target}""#);
            lines.push(format!(r#"      <arc id="{id}" {ends}>{label}</arc>"#));
        }
    }
    lines.push("    </page>".to_owned());
    if !net.ends.is_empty() {
        lines.push("    <finalmarkings>".to_owned());
        for end in &net.ends {
            let entries = end.iter().map(|(place, count)| {
                let id = &places[*place as usize];
                format!(r#"<place idref="{id}"><text>{count}</text></place>"#)
            });
            let entries: String = entries.collect();
            lines.push(format!("      <marking>{entries}</marking>"));
        }
        lines.push("    </finalmarkings>".to_owned());
    }
    lines.push("  </net>\n</pnml>\n".to_owned());
    lines.join("\n")
}

fn name(text: &str) -> String {
    // XML has no way to write these at all.
    let illegal = |c: char| c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}');
    let text = quick_xml::escape::escape(text.replace(illegal, " "));
    format!("<name><text>{text}</text></name>")
}

fn number(label: &str, value: u64, default: u64) -> String {
    match value == default {
        true => String::new(),
        false => format!("<{label}><text>{value}</text></{label}>"),
    }
}

#[derive(Default)]
struct Ids(HashSet<String>);

impl Ids {
    /// A valid XML id that is still free: the name itself where possible.
    fn claim(&mut self, name: &str) -> String {
        let mut id = name.replace(|c: char| !c.is_ascii_alphanumeric() && !".-".contains(c), "_");
        if !id.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_') {
            id.insert(0, '_');
        }
        while self.0.contains(&id) {
            id += &format!("-{}", self.0.len());
        }
        self.0.insert(id.clone());
        id
    }
}
