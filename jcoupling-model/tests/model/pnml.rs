//! PNML as tools write it, as editors save it, and as nobody should.

use jcoupling_model::{Limits, PtNet, pnml};

fn document(body: &str) -> String {
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <pnml xmlns=\"http://www.pnml.org/version-2009/grammar/pnml\">\n\
         <net id=\"n\" type=\"http://www.pnml.org/version-2009/grammar/ptnet\">\n\
         <page id=\"top\">\n{body}\n</page></net></pnml>\n"
    )
}

const PLAIN: &str = r#"<place id="é"><initialMarking><text>5</text></initialMarking></place>
<transition id="t"/>
<arc id="a" source="é" target="t"><inscription><text>2</text></inscription></arc>"#;

fn plain() -> PtNet {
    let mut net = PtNet::new("n");
    net.mark("é", 5).transition("t", [("é", 2)], []);
    net
}

fn refusal(file: impl AsRef<[u8]>) -> String {
    pnml::read(file.as_ref()).unwrap_err().to_string()
}

#[test]
fn structure_is_read_wherever_it_stands() {
    let bodies = [
        // Arcs before their nodes, nested pages, and a chain of references.
        r#"<arc id="a" source="r2" target="rt"><inscription><text>2</text></inscription></arc>
           <page id="inner"><referencePlace id="r2" ref="r1"/><referenceTransition id="rt" ref="t"/>
           <page id="innermost"><referencePlace id="r1" ref="é"/></page></page>
           <place id="é"><initialMarking><text>5</text></initialMarking></place><transition id="t"/>"#,
        // Parallel arcs add up. Names, graphics, comments and tool data say nothing.
        r#"<place id="&#233;"><name><text>7</text></name><initialMarking><graphics><offset x="1" y="2"/>
           </graphics><text> <!-- 9 --><![CDATA[5]]>
           </text></initialMarking></place><transition id="t"></transition>
           <toolspecific tool="x" version="1"><place id="ghost"/><toolspecific/>&odd;</toolspecific>
           <arc id="a" source="é" target="t"/><arc id="b" source="é" target="t"><type value="normal"/></arc>"#,
        // A namespace prefix, and the labels of older editors.
        r#"<p:place xmlns:p="x" id="é"><p:initialMarking><p:value>Default,5</p:value></p:initialMarking>
           <capacity><value>0</value></capacity></p:place><transition id='t'/>
           <arc id="a" source="é" target="t"><inscription><value>&#50;</value></inscription></arc>"#,
    ];
    for body in bodies {
        assert_eq!(pnml::read(document(body).as_bytes()), Ok(plain()), "{body}");
    }
}

#[test]
fn every_way_of_saving_reads_alike() {
    let text = document(PLAIN);
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
        let units = mark.encode_utf16().chain(text.encode_utf16());
        units.flat_map(bytes).collect()
    };
    let latin = text.replace("UTF-8", "iso-8859-1");
    let files = [
        format!("\u{FEFF}{text}").into_bytes(),
        text.replace('\n', "\r\n").into_bytes(),
        text.replace("UTF-8", "UTF-16").into_bytes(),
        text.replace("<pnml ", "<!DOCTYPE pnml SYSTEM \"pnml.dtd\"><pnml ").into_bytes(),
        latin.chars().map(|letter| letter as u8).collect(),
        utf16("\u{FEFF}", u16::to_le_bytes),
        utf16("\u{FEFF}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        utf16("", u16::to_be_bytes),
    ];
    for (index, file) in files.iter().enumerate() {
        assert_eq!(pnml::read(file), Ok(plain()), "file {index}");
    }
    let undeclared: Vec<_> = text.chars().map(|letter| letter as u8).collect();
    assert_eq!(refusal(undeclared), "line 5: this is not UTF-8: save the file as UTF-8");
}

#[test]
fn a_fault_is_named_with_its_line() {
    let arc = |rest: &str| format!(r#"<arc id="b" source="é" target="t">{rest}</arc>"#);
    let marked = |text: &str| format!(r#"<place id="q"><initialMarking>{text}</initialMarking></place>"#);
    let cases = [
        (r#"<place id="t"/>"#.to_owned(), "\"t\" is used twice"),
        ("<place/>".to_owned(), "no id attribute"),
        (r#"<arc id="b" source="é" target="u"/>"#.to_owned(), "target \"u\" is no place"),
        (r#"<arc id="b" source="é" target="é"/>"#.to_owned(), "a place and a transition"),
        (r#"<referencePlace id="r" ref="r"/>"#.to_owned(), "circle"),
        (r#"<referencePlace id="r" ref="t"/>"#.to_owned(), "wrong kind"),
        (r#"<place id="q"><capacity><text>1</text></capacity></place>"#.to_owned(), "capacity"),
        (r#"<place id="q"><hlinitialMarking/></place>"#.to_owned(), "place/transition"),
        (r#"<place id="q"></transition>"#.to_owned(), "malformed XML"),
        (r#"<place id="q" id="r"/>"#.to_owned(), "malformed XML"),
        (arc(r#"<type value="inhibitor"/>"#), "\"inhibitor\""),
        (arc("<arctype><text>reset</text></arctype>"), "\"reset\""),
        (arc("<inscription><text>0</text></inscription>"), "at least 1"),
        (marked("<text>-1</text>"), "whole number"),
        (marked("<text>1.5</text>"), "whole number"),
        (marked("<text>18446744073709551616</text>"), "whole number"),
        (marked("<token>3</token>"), "expected <text>"),
        (marked("<text>&secret;</text>"), "unknown entity"),
    ];
    for (extra, cause) in cases {
        let message = refusal(document(&format!("{PLAIN}\n{extra}")));
        assert!(message.starts_with("line 8: ") && message.contains(cause), "{extra}: {message}");
    }
}

#[test]
fn other_and_hostile_files_are_refused() {
    let text = document(PLAIN);
    let entities = r#"<!DOCTYPE pnml [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><pnml "#;
    let cases = [
        (String::new(), "not PNML"),
        ("states: 3".to_owned(), "not PNML"),
        ("<html/>".to_owned(), "root element is \"html\""),
        ("<pnml/>".to_owned(), "no <net>"),
        (text.replace("ptnet", "symmetricnet"), "only place/transition nets"),
        (text.replace("UTF-8", "runes"), "unknown encoding"),
        (text.replace("<pnml ", entities), "entity definitions"),
        (document(&"<page>".repeat(100_000)), "nested more than"),
        (format!("{text}{text}"), "one <pnml>"),
    ];
    for (file, cause) in cases {
        assert!(refusal(&file).contains(cause), "{cause}: {}", refusal(&file));
    }
    assert!(refusal([0x1F, 0x8B, 8, 0]).contains("compressed"));
}

#[test]
fn damage_never_panics_and_a_cut_file_is_never_read() {
    let file = document(PLAIN).trim_end().as_bytes().to_vec();
    let mut random = fastrand::Rng::with_seed(15909);
    for end in 0..file.len() {
        assert!(pnml::read(&file[..end]).is_err(), "cut at {end}");
        let mut damaged = file.clone();
        damaged[end] = *random.choice(b"<>/\"&;=0 \0\xFF").unwrap();
        if let Ok(net) = pnml::read(&damaged) {
            assert!(net.places().len() <= 1);
        }
    }
}

#[test]
fn one_of_several_nets_is_picked_by_id() {
    let file = document(PLAIN).replace("</pnml>", r#"<net id="other"/></pnml>"#);
    assert!(refusal(&file).contains("pick one: \"n\", \"other\""));
    assert_eq!(pnml::read_net(file.as_bytes(), "n"), Ok(plain()));
    assert!(pnml::read_net(file.as_bytes(), "third").is_err());
}

#[test]
fn export_escapes_names_and_keeps_weights_and_ends() {
    let mut net = PtNet::new("<&>");
    net.mark("a b", 4).mark("a_b", 0).mark("1\u{1}", 0);
    net.transition("a b", [("a b", 2)], [("a_b", 3)]);
    net.transition("\"/><x", [("a_b", 6)], [("1\u{1}", 1)]);
    net.ends_in([("1\u{1}", 1)]).unwrap();
    let reread = pnml::read(pnml::write(&net).as_bytes()).unwrap();
    assert_eq!(reread.name(), "<&>");
    let space = reread.explore(Limits::default()).unwrap();
    assert_eq!((space.states(), space.non_termination()), (4, None));
    assert!(space.bounds().map(|bound| bound.1).eq([4, 6, 1]));
}
