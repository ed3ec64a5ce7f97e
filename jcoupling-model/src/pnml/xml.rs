//! Parses XML into a tree, without recursion, entities or anything fetched from outside.

use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use crate::Error;
use crate::error::quoted;
use crate::text::{decode, line_at};

/// Dropping and walking the tree recurse, so its depth is bounded.
const DEEPEST: usize = 200;

/// Elements whose content says nothing about behaviour, and may look like anything.
const SKIPPED: [&str; 2] = ["toolspecific", "graphics"];

#[derive(Default)]
pub(super) struct Element {
    /// Without a namespace prefix, in lower case.
    pub name: String,
    pub line: usize,
    pub text: String,
    pub children: Vec<Element>,
    attributes: Vec<(String, String)>,
}

impl Element {
    pub fn attribute(&self, name: &str) -> Option<&str> {
        let mut attributes = self.attributes.iter();
        let found = attributes.find(|(key, _)| key.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value.trim())
    }

    pub fn required(&self, name: &str) -> Result<&str, Error> {
        let value = self.attribute(name).filter(|value| !value.is_empty());
        value.ok_or_else(|| self.error(format!("<{}> has no {name} attribute", self.name)))
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Element> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub fn error(&self, cause: impl std::fmt::Display) -> Error {
        Error::syntax(self.line, cause)
    }
}

pub(super) fn parse(bytes: &[u8]) -> Result<Element, Error> {
    let text = decode(bytes, declared_encoding(bytes))?;
    let mut reader = Reader::from_str(&text);
    reader.config_mut().expand_empty_elements = true;
    let (mut current, mut parents) = (Element::default(), Vec::new());
    let (mut line, mut counted) = (1, 0);
    loop {
        let position = (reader.buffer_position() as usize).clamp(counted, text.len());
        let passed = text.as_bytes()[counted..position].iter();
        line += passed.filter(|byte| **byte == b'\n').count();
        counted = position;
        let event = reader.read_event().and_then(|event| match event {
            Event::Start(start) if SKIPPED.contains(&&*local_name(&start)) => {
                reader.read_to_end(start.name()).map(|_| None)
            }
            event => Ok(Some(event)),
        });
        let event = event.map_err(|error| {
            let at = line_at(&text, reader.error_position() as usize).max(line);
            Error::syntax(at, format!("malformed XML: {error}"))
        })?;
        match event {
            Some(Event::Start(_)) if parents.len() == DEEPEST => {
                let cause = format!("elements are nested more than {DEEPEST} deep");
                return Err(Error::syntax(line, cause));
            }
            Some(Event::Start(start)) => {
                parents.push(std::mem::replace(&mut current, element(&start, line)?));
            }
            Some(Event::End(_)) => {
                let child = std::mem::replace(&mut current, parents.pop().unwrap_or_default());
                current.children.push(child);
            }
            Some(Event::Text(text)) if current.text.is_empty() => current.text += text.trim_start(),
            Some(Event::Text(text)) => current.text += &text,
            Some(Event::CData(text)) => current.text += &text,
            Some(Event::GeneralRef(entity)) => current.text += &resolve(&entity, line)?,
            Some(Event::DocType(definition)) if definition.contains("<!ENTITY") => {
                return Err(Error::syntax(line, "entity definitions are not supported"));
            }
            Some(Event::Eof) if parents.is_empty() => return Ok(current),
            Some(Event::Eof) => {
                let cause = format!("the file ends inside <{}>: is it cut short?", current.name);
                return Err(Error::syntax(line, cause));
            }
            _ => {}
        }
    }
}

fn local_name(start: &BytesStart<'_>) -> String {
    start.local_name().into_inner().to_ascii_lowercase()
}

fn element(start: &BytesStart<'_>, line: usize) -> Result<Element, Error> {
    let attributes = start.attributes().map(|attribute| {
        let attribute = attribute?;
        let value = attribute.normalized_value(XmlVersion::Implicit1_0)?;
        Ok((attribute.key.into_inner().to_owned(), value.into_owned()))
    });
    let attributes: Result<_, quick_xml::Error> = attributes.collect();
    Ok(Element {
        name: local_name(start),
        line,
        attributes: attributes.map_err(|e| Error::syntax(line, format!("malformed XML: {e}")))?,
        ..Element::default()
    })
}

fn resolve(entity: &BytesRef<'_>, line: usize) -> Result<String, Error> {
    let character = entity.resolve_char_ref().ok().flatten().map(String::from);
    character
        .or_else(|| resolve_predefined_entity(entity).map(String::from))
        .ok_or_else(|| Error::syntax(line, format!("unknown entity {}", quoted(entity))))
}

fn declared_encoding(bytes: &[u8]) -> Option<&str> {
    let rest = bytes.trim_ascii_start().strip_prefix(b"<?xml")?;
    let declaration = str::from_utf8(rest.split(|byte| *byte == b'>').next()?).ok()?;
    declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)
}
