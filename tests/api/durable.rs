//! The durable engine across clean restarts, and the directories that it refuses.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::Duration;

use jcoupling::{DeadReason, Destination, Error, ErrorKind, Message, QueueLimits};

use crate::support::{BRIEF, PATIENCE, channel, drain, durable, next_text, url_of};

pub fn contents(directory: &Path) -> BTreeMap<String, Vec<u8>> {
    let files = fs::read_dir(directory).unwrap().map(Result::unwrap);
    files.map(|file| (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap())).collect()
}

/// Returns why the directory is refused, and checks that it is named and left as it was.
pub fn refusal(directory: &Path) -> Error {
    let before = contents(directory);
    let error = jcoupling::connect(url_of(directory)).wait().unwrap_err();
    assert!(error.to_string().contains(directory.to_str().unwrap()), "{error}");
    assert!(contents(directory) == before, "the directory was changed");
    error
}

#[test]
fn a_directory_that_is_not_ours_is_refused_untouched() {
    for (name, text) in [("notes.txt", "mine"), ("FORMAT", "something else 1\n"), ("store.redb", "")] {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join(name), text).unwrap();
        assert!(refusal(directory.path()).to_string().contains("is not a jcoupling store"), "{name}");
    }
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let directory = tempfile::tempdir().unwrap();
    durable(directory.path()).close().wait().unwrap();
    fs::write(directory.path().join("FORMAT"), "jcoupling store 2\n").unwrap();
    assert!(refusal(directory.path()).to_string().contains("format 2, which is newer"));
}

#[test]
fn a_damaged_store_is_named_and_never_misread() {
    let (original, work) = (tempfile::tempdir().unwrap(), channel("work"));
    let texts: Vec<_> = (0..300).map(|n| format!("message {n:0>100}")).collect();
    let bus = durable(original.path());
    let sends: Vec<_> = texts.iter().map(|text| bus.sender().send(&work, text).start().unwrap()).collect();
    sends.into_iter().for_each(|send| drop(send.wait().unwrap()));
    bus.close().wait().unwrap();
    let files = contents(original.path());
    let whole = &files["store.redb"];

    let flipped = |position: usize| {
        let mut bytes = whole.clone();
        bytes[position] ^= 0x55;
        bytes
    };
    let mut damages = vec![Vec::new(), whole[..whole.len() / 2].to_vec(), vec![b'x'; whole.len()]];
    damages.extend(
        (0..whole.len()).step_by(4096).filter(|page| whole[*page] != 0).map(|page| flipped(page + 70)).take(30),
    );
    let mut named = 0;
    for damaged in damages {
        let copy = tempfile::tempdir().unwrap();
        fs::write(copy.path().join("FORMAT"), &files["FORMAT"]).unwrap();
        fs::write(copy.path().join("store.redb"), damaged).unwrap();
        match jcoupling::connect(url_of(copy.path())).wait() {
            Ok(bus) => assert!(drain(&bus, &work) == texts, "damage changed what was read"),
            Err(error) => {
                assert!(error.kind() == ErrorKind::Storage && error.to_string().contains("is damaged"), "{error}");
                named += 1;
            }
        }
    }
    assert!(named >= 10, "only {named} damages were noticed");
}

#[test]
fn a_backlog_larger_than_memory_holds_comes_back_whole_and_in_order() {
    let (directory, work) = (tempfile::tempdir().unwrap(), channel("work"));
    let texts: Vec<_> = (0..20_000).map(|n| n.to_string()).collect();
    let bus = durable(directory.path());
    let sender = bus.sender();
    texts.iter().for_each(|text| drop(sender.send(&work, text).start().unwrap()));
    bus.close().wait().unwrap();
    assert!(drain(&durable(directory.path()), &work) == texts);
    assert_eq!(durable(directory.path()).lookup(&work).wait().unwrap().depth, 0);
}

#[test]
fn delays_attempts_limits_subscriptions_and_tickets_survive_a_restart() {
    let directory = tempfile::tempdir().unwrap();
    let (later, small, asks, news) =
        (channel("later"), channel("small"), channel("asks"), Destination::topic("news").unwrap());
    let bus = durable(directory.path());
    let sender = bus.sender();
    sender.send(&later, Message::new("next year").with_delay(Duration::from_secs(365 * 86_400))).wait().unwrap();
    sender.send(&later, "retried").wait().unwrap();
    bus.receiver(&later).wait().unwrap().receive().wait().unwrap().retry(Duration::from_millis(300)).wait().unwrap();
    sender.send(&channel("unread"), Message::new("expired").with_ttl(Duration::from_millis(300))).wait().unwrap();
    let mut one = QueueLimits::default();
    one.max_depth = Some(1);
    bus.declare(&small, one).wait().unwrap();
    sender.send(&small, "fills it").wait().unwrap();
    drop(bus.receiver(&news).subscription("audit").wait().unwrap());
    let _unnamed = bus.receiver(&news).wait().unwrap();
    let ticket = sender.request(&asks, "?").ticket().wait().unwrap().to_string();
    bus.close().wait().unwrap();

    let bus = durable(directory.path());
    let retried = bus.receiver(&later).wait().unwrap().receive().timeout(PATIENCE).wait().unwrap();
    assert_eq!((retried.text().unwrap(), retried.attempt(), retried.is_redelivered()), ("retried", 2, true));
    assert_eq!(bus.lookup(&later).wait().unwrap().depth, 1);
    let dead = bus.receiver(&Destination::dead_letters()).wait().unwrap().receive().timeout(PATIENCE).wait().unwrap();
    assert_eq!(jcoupling::DeadLetter::from_message(&dead).unwrap().reason, DeadReason::Expired);
    assert!(bus.sender().send(&small, "").timeout(BRIEF).wait().unwrap_err().to_string().contains("max_depth"));
    assert_eq!(bus.sender().send(&news, "kept").wait().unwrap().recipients(), 1);
    bus.receiver(&asks).wait().unwrap().receive().wait().unwrap().respond("!").wait().unwrap();
    bus.close().wait().unwrap();

    let bus = durable(directory.path());
    assert_eq!(next_text(&bus.receiver(&news).subscription("audit").wait().unwrap()), "kept");
    assert_eq!(bus.collect(&ticket.parse().unwrap()).timeout(PATIENCE).wait().unwrap().text().unwrap(), "!");
}
