//! Transports chosen from a file.

use super::Broker;
use crate::support::{Finished, run};

const FILE: &str = r#"default = "small"

[transports.small]
url = "local://"
max_body = 3
send_timeout = "20ms"

[transports.by-file]
url_file = "url"

[transports.by-variable]
url_env = "BROKER_URL"
"#;

fn with_file(broker: &Broker, content: impl AsRef<[u8]>, line: &str) -> Finished {
    std::fs::create_dir_all(broker.folder.path().join("etc")).unwrap();
    std::fs::write(broker.folder.path().join("etc/t.toml"), content).unwrap();
    run(broker.command(&format!("--transport-file etc/t.toml {line}")).env("BROKER_URL", &broker.url), "")
}

#[test]
fn a_file_names_transports_and_their_options() {
    let broker = Broker::directory();
    with_file(&broker, FILE, "send channel:a four").failed(1, "limit of 3");
    with_file(&broker, FILE, "send channel:a x --coupled").failed(3, "after 20ms");
    with_file(&broker, FILE, "--transport by-file inspect").failed(2, "key url_file");
    with_file(&broker, FILE, "--transport other inspect").failed(2, r#"only "by-file", "by-variable", "small""#);

    std::fs::write(broker.folder.path().join("etc/url"), format!("{}\r\n", broker.url)).unwrap();
    with_file(&broker, FILE, "send channel:a one --transport by-file").ok();
    with_file(&broker, FILE, "send channel:a two --transport by-variable").ok();
    assert_eq!(broker.run("receive channel:a --count 2").ok(), "one\ntwo\n");
}

#[test]
fn options_beat_variables_and_a_url_beats_a_file() {
    let broker = Broker::directory();
    with_file(&broker, FILE, "inspect --url local://").failed(2, "cannot be used with");
    let send = |options| {
        let mut command = broker.command(&format!("send channel:a four {options}"));
        command.env("JCOUPLING_TRANSPORT_FILE", "etc/t.toml");
        command
    };
    run(&mut send(""), "").ok();
    run(&mut send("--transport small"), "").failed(1, "limit of 3");
    run(send("").env_remove("JCOUPLING_URL"), "").failed(1, "limit of 3");
    run(&mut send("--transport by-variable"), "").failed(2, "BROKER_URL is not set");
    broker.run("inspect --transport small").failed(2, "needs --transport-file");
}

#[test]
fn a_file_as_windows_saves_it_works() {
    let saved = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
    for content in [saved.clone().into_bytes(), saved.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        with_file(&Broker::directory(), content, "send channel:a four").failed(1, "limit of 3");
    }
}

#[test]
fn errors_name_the_file_the_line_and_the_key_but_no_url() {
    let broker = Broker::directory();
    for (table, expected) in [
        ("url = 'local://'\nprefech = 1", ", line 4, key prefech: unknown field"),
        ("url = 'local://'\nmax_attempts = 0", ", line 4, key max_attempts: expected a nonzero"),
        ("url = 'local://'\nsend_timeout = 5", ", line 4, key send_timeout: expected a duration"),
        ("url = 'local://'\nmax_name = 201", ", line 2: max_name must be from 1 to 200"),
        ("url = 'me:hunter2@host'", ", line 3, key url: a URL starts with a scheme"),
        ("url = x://me:hunter2@host", ", line 3, key url: "),
        ("url_env = 'x://me:hunter2@host'", ", line 3, key url_env: expected the name of an environment variable"),
        ("url = 'local://'\nurl_env = 'A'", ", line 2: a transport has exactly one of url, url_env and url_file"),
        ("url = 'local://'\n[transports.b]\nurl = 'local://'", r#": it has no key default, so name one of "a", "b""#),
    ] {
        let finished = with_file(&broker, format!("\n[transports.a]\n{table}\n"), "inspect");
        assert!(!finished.failed(2, &format!("t.toml{expected}")).stderr.contains("hunter2"), "{table}");
    }
    with_file(&broker, "", "inspect").failed(2, "no [transports.NAME] table");
    with_file(&broker, FILE.replacen("small", "smal", 1), "inspect").failed(2, "the key default must be one of");
    broker.run("inspect --transport-file missing.toml").failed(2, "missing.toml");
}
