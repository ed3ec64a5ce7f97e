//! Builds a net from a PNML document.

use std::collections::HashMap;

use super::xml::Element;
use crate::error::quoted;
use crate::token::listed;
use crate::{Error, PtNet};

/// The ends of the `type` attribute by which the standard and common editors mean these nets.
const PT_TYPES: [&str; 5] = ["ptnet", "ptnetb", "pnmlcoremodel", "p/t net", "ptnet.rng"];

/// Labels that would change behaviour, so that reading the net without them gives wrong answers.
const UNSUPPORTED: [&str; 6] = ["hlinitialmarking", "hlinscription", "condition", "declaration", "module", "instance"];

pub(super) fn net(document: &Element, wanted: Option<&str>) -> Result<PtNet, Error> {
    let source = choose(document, wanted)?;
    if let Some(kind) = source.attribute("type").filter(|kind| !is_pt(kind)) {
        let kind = quoted(kind);
        let cause = format!("the net has the type {kind}; only place/transition nets are read");
        return Err(source.error(cause));
    }
    let name = source.all("name").next().and_then(label);
    let mut reader = Reader {
        net: PtNet::new(name.or(source.attribute("id")).unwrap_or("net")),
        nodes: HashMap::new(),
        arcs: Vec::new(),
        references: Vec::new(),
    };
    reader.page(source)?;
    reader.resolve_references()?;
    for arc in std::mem::take(&mut reader.arcs) {
        reader.arc(arc)?;
    }
    for marking in source.all("finalmarkings").flat_map(|m| m.all("marking")) {
        reader.end(marking)?;
    }
    Ok(reader.net)
}

fn choose<'a>(document: &'a Element, wanted: Option<&str>) -> Result<&'a Element, Error> {
    let [root] = &document.children[..] else {
        let line = document.children.get(1).map_or(1, |second| second.line);
        return Err(Error::syntax(line, "not PNML: expected one <pnml> element"));
    };
    if root.name != "pnml" {
        let found = quoted(&root.name);
        return Err(root.error(format!("not PNML: the root element is {found}")));
    }
    let is_wanted = |net: &&Element| wanted.is_none() || net.attribute("id") == wanted;
    let ids = listed(root.all("net").filter_map(|n| n.attribute("id").map(quoted)));
    let mut nets = root.all("net").filter(is_wanted);
    match (nets.next(), nets.next(), wanted) {
        (Some(net), None, _) => Ok(net),
        (None, _, None) => Err(root.error("the file has no <net>")),
        (None, _, Some(id)) => Err(root.error(format!("no net {}; there is {ids}", quoted(id)))),
        (_, Some(net), _) => Err(net.error(format!("the file has several nets; pick one: {ids}"))),
    }
}

fn is_pt(kind: &str) -> bool {
    let kind = kind.trim_end_matches('/').to_ascii_lowercase();
    let last = |name: &&str| kind == *name || kind.ends_with(&format!("/{name}"));
    kind.is_empty() || PT_TYPES.iter().any(last)
}

#[derive(Clone, Copy)]
enum Node<'a> {
    Place(&'a str),
    Transition(&'a str),
    Reference(&'a Element),
}

struct Reader<'a> {
    net: PtNet,
    nodes: HashMap<&'a str, Node<'a>>,
    arcs: Vec<&'a Element>,
    references: Vec<&'a Element>,
}

impl<'a> Reader<'a> {
    fn page(&mut self, page: &'a Element) -> Result<(), Error> {
        refuse_extensions(page)?;
        for child in &page.children {
            match &*child.name {
                "page" => self.page(child)?,
                "place" => {
                    let id = self.declare(child, Node::Place)?;
                    if number(child, "capacity")?.is_some_and(|capacity| capacity > 0) {
                        return Err(child.error("places with a capacity are not supported"));
                    }
                    let tokens = number(child, "initialmarking")?;
                    self.net.mark(id, tokens.unwrap_or(0));
                }
                "transition" => {
                    let id = self.declare(child, Node::Transition)?;
                    self.net.transition(id, [], []);
                }
                "referenceplace" | "referencetransition" => {
                    self.declare(child, |_| Node::Reference(child))?;
                    self.references.push(child);
                }
                "arc" => self.arcs.push(child),
                _ => {}
            }
        }
        Ok(())
    }

    fn declare(&mut self, element: &'a Element, node: impl FnOnce(&'a str) -> Node<'a>) -> Result<&'a str, Error> {
        refuse_extensions(element)?;
        let id = element.required("id")?;
        match self.nodes.insert(id, node(id)) {
            None => Ok(id),
            Some(_) => Err(element.error(format!("the id {} is used twice", quoted(id)))),
        }
    }

    fn node(&self, element: &Element, attribute: &str) -> Result<Node<'a>, Error> {
        let id = element.required(attribute)?;
        let unknown = || format!("the {attribute} {} is no place or transition", quoted(id));
        let node = self.nodes.get(id).copied();
        node.ok_or_else(|| element.error(unknown()))
    }

    /// Replaces each reference by what it leads to, a whole chain at a time.
    fn resolve_references(&mut self) -> Result<(), Error> {
        for &start in &self.references {
            let (mut node, mut chain) = (self.node(start, "id")?, Vec::new());
            while let Node::Reference(reference) = node {
                if chain.len() > self.references.len() {
                    return Err(start.error("this reference leads round in a circle"));
                }
                chain.push(reference);
                node = self.node(reference, "ref")?;
            }
            for reference in chain {
                if (reference.name == "referenceplace") != matches!(node, Node::Place(_)) {
                    return Err(reference.error("this reference leads to the wrong kind of node"));
                }
                self.nodes.insert(reference.required("id")?, node);
            }
        }
        Ok(())
    }

    fn arc(&mut self, arc: &Element) -> Result<(), Error> {
        refuse_extensions(arc)?;
        let kinds = arc.all("type").chain(arc.all("arctype"));
        let kinds = kinds.filter_map(|kind| kind.attribute("value").or(label(kind)));
        for kind in kinds.chain(arc.attribute("type")) {
            if !["normal", "regular"].contains(&&*kind.to_ascii_lowercase()) {
                let cause = format!("arcs of the type {} are not supported", quoted(kind));
                return Err(arc.error(cause));
            }
        }
        let weight = number(arc, "inscription")?.unwrap_or(1);
        if weight == 0 {
            return Err(arc.error("an arc's weight must be at least 1"));
        }
        match (self.node(arc, "source")?, self.node(arc, "target")?) {
            (Node::Place(from), Node::Transition(to)) => self.net.transition(to, [(from, weight)], []),
            (Node::Transition(from), Node::Place(to)) => self.net.transition(from, [], [(to, weight)]),
            _ => return Err(arc.error("an arc must join a place and a transition")),
        };
        Ok(())
    }

    fn end(&mut self, marking: &Element) -> Result<(), Error> {
        let mut tokens = Vec::new();
        for entry in marking.all("place") {
            let Node::Place(place) = self.node(entry, "idref")? else {
                return Err(entry.error("a final marking can name only places"));
            };
            tokens.push((place, value(entry)?.unwrap_or(0)));
        }
        self.net.ends_in(tokens).map(drop)
    }
}

fn refuse_extensions(element: &Element) -> Result<(), Error> {
    let mut children = element.children.iter();
    match children.find(|child| UNSUPPORTED.contains(&&*child.name)) {
        Some(found) => {
            Err(found.error(format!("<{}> is not part of a place/transition net, and only those are read", found.name)))
        }
        None => Ok(()),
    }
}

/// The standard puts a label in `<text>`. Older editors use `<value>`, or the element itself.
fn label(element: &Element) -> Option<&str> {
    let holder = element.all("text").chain(element.all("value")).next();
    Some(holder.unwrap_or(element).text.trim()).filter(|text| !text.is_empty())
}

fn number(owner: &Element, name: &str) -> Result<Option<u64>, Error> {
    let mut labels = owner.all(name);
    match (labels.next(), labels.next()) {
        (_, Some(second)) => Err(second.error(format!("<{name}> is given twice"))),
        (first, None) => first.map_or(Ok(None), value),
    }
}

fn value(element: &Element) -> Result<Option<u64>, Error> {
    let Some(text) = label(element) else {
        let mut unread = element.children.iter();
        return match unread.find(|child| child.name != "text" && child.name != "value") {
            Some(child) => Err(child.error(format!("expected <text> in <{}>", element.name))),
            None => Ok(None),
        };
    };
    // The PIPE editor writes its one token class in front of the number.
    let digits = text.strip_prefix("Default,").unwrap_or(text);
    digits.parse().map(Some).map_err(|_| {
        let (name, text) = (&element.name, quoted(text));
        element.error(format!("<{name}> needs a whole number from 0 to 2^64 - 1, not {text}"))
    })
}
