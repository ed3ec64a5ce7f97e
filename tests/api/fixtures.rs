//! Directories that an earlier version wrote. They are never written again: a new format gets a new fixture.

use std::fs;
use std::path::Path;
use std::sync::atomic::Ordering;

use jcoupling::{DeadReason, Destination, HeaderValue};
use tempfile::TempDir;

use crate::support::{PATIENCE, channel, durable, memory, next_text};

fn fixture(name: &str) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn copy_of(name: &str) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    for file in fs::read_dir(fixture(name)).unwrap().map(Result::unwrap) {
        fs::write(copy.path().join(file.file_name()), fs::read(file.path()).unwrap()).unwrap();
    }
    copy
}

#[test]
fn a_store_of_format_1_opens_whole_with_its_journal_and_its_ticket() {
    let directory = copy_of("store-1");
    let bus = durable(directory.path());
    let orders = bus.receiver(&channel("orders")).wait().unwrap();
    let first = orders.receive().timeout(PATIENCE).wait().unwrap();
    // The process that wrote the fixture was killed while it had this message.
    assert_eq!((first.text().unwrap(), first.attempt(), first.is_redelivered()), ("first", 2, true));
    let headers: [(&str, HeaderValue); 4] = [("b", true.into()), ("f", 0.5.into()), ("i", 7.into()), ("t", "é".into())];
    assert!(first.headers().eq(headers.iter().map(|(name, value)| (*name, value))));
    assert_eq!(next_text(&orders), "second");
    assert_eq!(bus.lookup(&channel("later")).wait().unwrap().depth, 1);

    let news = Destination::topic("news").unwrap();
    let audit = bus.lookup(&news).wait().unwrap().subscriptions.remove(0);
    assert_eq!((&*audit.name, audit.selector.unwrap().as_str()), ("audit", "level > 1"));
    assert_eq!(next_text(&bus.receiver(&news).subscription("audit").wait().unwrap()), "kept");

    let letter = bus.dead_letters().list().wait().unwrap().remove(0);
    assert_eq!(
        (letter.message.text().unwrap(), letter.origin, letter.reason),
        ("stale", channel("brief"), DeadReason::Expired)
    );
    let ticket = fs::read_to_string(fixture("ticket-1.txt")).unwrap().parse().unwrap();
    assert_eq!(bus.collect(&ticket).timeout(PATIENCE).wait().unwrap().text().unwrap(), "ANSWER");
}

#[test]
fn a_store_of_format_1_opens_whole_with_commits_that_only_its_log_has() {
    let (directory, orders) = (copy_of("store-1-log"), channel("orders"));
    let bus = durable(directory.path());
    // The log also has a delayed message, and the acknowledgement of one that the tables still have.
    assert_eq!(bus.lookup(&orders).wait().unwrap().depth, 3);
    let receiver = bus.receiver(&orders).wait().unwrap();
    assert_eq!([(); 2].map(|()| next_text(&receiver)), ["first", "second"]);
}

#[test]
fn an_outbox_of_format_1_forwards_all_that_it_holds() {
    let (directory, centre, news) = (copy_of("outbox-1"), memory(), Destination::topic("news").unwrap());
    let (readings, subscriber) =
        (centre.receiver(&channel("readings")).wait().unwrap(), centre.receiver(&news).wait().unwrap());
    let (url, signal) = crate::outbox::radio("fixture", &centre);
    signal.store(true, Ordering::Release);
    let _device = jcoupling::connect(url).outbox(directory.path()).wait().unwrap();
    assert_eq!([next_text(&readings), next_text(&readings)], ["36.8", "37.1"]);
    let published = subscriber.receive().timeout(PATIENCE).wait().unwrap();
    assert_eq!((published.text().unwrap(), published.header("level")), ("awake", Some(&2.into())));
}
