//! The hub's configuration file.

use std::time::Duration;

use jcoupling_core::Result;
use jcoupling_quic::HubConfig;

fn read(bytes: impl AsRef<[u8]>) -> Result<HubConfig> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("hub.toml"), bytes).unwrap();
    std::fs::write(folder.path().join("a.token"), "a-secret-of-some-length\r\n").unwrap();
    HubConfig::from_file(folder.path().join("hub.toml"))
}

#[test]
fn a_file_as_windows_saves_it_reads_like_a_clean_one() {
    let text = "\u{feff}idle_timeout = \"3s\"\r\n[[users]]\r\nname = \"é\"\r\ntoken_file = \"a.token\"\r\nsend = [\"Topic:a.*\"]\r\n";
    for bytes in [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        let config = read(bytes).unwrap();
        assert_eq!((config.idle_timeout, config.users[0].name.as_str()), (Duration::from_secs(3), "é"));
        assert_eq!(config.users[0].send, ["topic:a.*".parse().unwrap()]);
        assert!(config.users[0].token.is_some() && !format!("{config:?}").contains("secret"));
    }
}

#[test]
fn an_error_names_file_line_and_key_and_no_secret() {
    let user = |rest: &str| format!("[[users]]\nname = \"a\"\n{rest}\n");
    let token = "token = \"a-secret-of-some-length\"";
    for (text, expected) in [
        ("\nlisen = \"a:1\"".into(), "hub.toml, line 2, key lisen: unknown field"),
        ("listen = \"a:b\"".into(), "hub.toml, line 1, key listen: a port is a number"),
        ("idle_timeout = \"0s\"".into(), "hub.toml, line 1, key idle_timeout: idle_timeout must be"),
        ("drain_timeout = 5".into(), "hub.toml, line 1, key drain_timeout: expected a string"),
        ("busy_poll = \"1s\"".into(), "hub.toml, line 1, key busy_poll: busy_poll can be at most"),
        ("max_body = 0".into(), "hub.toml, line 1, key max_body: it must be from 1 to"),
        (user("token = \"secret\""), "hub.toml, line 3, key token: a token has from 16"),
        (user(&format!("{token}\nsend = [\"orders\"]")), "hub.toml, line 4, key send: \"orders\" is not a pattern"),
        (user(&format!("{token}\nrecieve = []")), "hub.toml, line 4, key recieve: unknown field"),
        (format!("\n{}", user("")), "hub.toml, line 3, key name: the user \"a\" needs a token"),
        (user(token) + &user(token), "hub.toml, line 5, key name: the user \"a\" is there twice"),
        (
            user(token) + &user(token).replace("\"a\"", "\"b\""),
            "line 5, key name: the user \"b\" has the same credentials",
        ),
        (
            user("certificate_name = \"a.example\""),
            "line 2, key name: the user \"a\" has a certificate_name, which needs",
        ),
        (user("token_file = \"absent\""), "hub.toml, line 3, key token_file: "),
        ("\nowner = false".into(), "hub.toml, line 2, key owner: with owner = false and no users"),
        ("key_file = \"k\"".into(), "hub.toml, line 1, key key_file: key_file needs certificate_file"),
    ] {
        let error = read(&text).unwrap_err().to_string();
        assert!(error.contains(expected) && !error.contains("secret"), "{text}: {error}");
    }
}
