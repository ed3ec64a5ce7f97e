//! The store's file: the format that must stay readable, and files that are not sound.

use std::path::{Path, PathBuf};

use crate::support::*;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/state-format-1.redb");
/// Derived ids are part of the format.
const CLAIM: &str = "ab68dcb43dc87b3b4694fe12cb197049";
const CENTURY: u64 = 100 * 365 * 86_400;

fn channel(name: &str) -> Destination {
    Destination::channel(name).unwrap()
}

fn copy_of_fixture(folder: &Path) -> PathBuf {
    let path = folder.join("state");
    std::fs::copy(FIXTURE, &path).unwrap();
    path
}

/// One step of each kind. The aggregator's output waits for a receiver.
async fn every_step(rig: &Rig, store: &Store) -> (DynamicRouter, Vec<Running>) {
    let (router, claims) = (DynamicRouter::open(store, "router").unwrap(), ClaimCheck::open(store, "claims").unwrap());
    let claims = claims.lifetime(secs(CENTURY));
    let numbers = |name| rig.from(&channel(name)).decode::<u32>();
    let pairs = Aggregator::new(store, "pairs", |number| number / 10).size(2).deadline(secs(CENTURY));
    let process = ProcessManager::new(store, "process", |run: &mut Conversation<u32>, event| {
        match event {
            Event::Started(first) => {
                run.state = first.decode()?;
                run.compensate_with(&channel("undone"), "undo");
                run.time_out_after(secs(CENTURY));
            }
            _ => run.abort(Fault::new("aborted", run.state.to_string())),
        }
        Ok(())
    });
    let flows = [
        numbers("pairs").aggregate(pairs).map(|pair| pair.items).to(Hop::new(&channel("paired")).coupled()),
        numbers("order").resequence(Resequencer::new(store, "order", |n| (0, u64::from(*n)))).to(channel("ordered")),
        numbers("once").idempotent(Idempotent::new(store, "once").window(secs(CENTURY))).reply(),
        numbers("check-in").check_in(&claims, |_| 0).to(channel("claimed")),
        numbers("check-out").check_out(&claims, |whole: u32, _| whole).reply(),
        rig.from(&channel("process")).manage(process).end(),
        rig.from(&channel("router")).route_by(&router),
    ];
    (router, futures_util::future::try_join_all(flows.map(Flow::start)).await.unwrap())
}

/// With `NEW_FIXTURE` naming a file, this also saves the fixture of a new format.
#[tokio::test]
async fn a_file_written_today_holds_the_state_of_every_step() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("state");
    let (rig, store) = (Rig::local().await, Store::open(&path).unwrap());
    let (router, routes) = every_step(&rig, &store).await;
    router.apply(Rule::new(&channel("eu"), "region = 'eu'").unwrap()).await.unwrap();
    for (step, number) in [("pairs", 11), ("pairs", 12), ("pairs", 21), ("order", 1), ("once", 5), ("process", 7)] {
        rig.process(&channel(step), json(number).with_id(format!("{step}-{number}"))).await.unwrap();
    }
    rig.send(&channel("check-in"), json(42).with_id("whole")).await;
    assert_eq!(rig.take_one(&channel("claimed")).await.header("jc.claim"), Some(&CLAIM.into()));
    futures_util::future::try_join_all(routes.into_iter().map(Running::shutdown)).await.unwrap();
    drop((router, store));
    if let Some(fixture) = std::env::var_os("NEW_FIXTURE") {
        redb::Database::open(&path).unwrap().compact(redb::CompactionMode::Maximum).unwrap();
        std::fs::copy(&path, fixture).unwrap();
    }
    check_every_step(&path).await;
}

#[tokio::test]
async fn the_fixture_of_format_1_holds_the_state_of_every_step() {
    check_every_step(&copy_of_fixture(tempfile::tempdir().unwrap().path())).await;
}

async fn check_every_step(path: &Path) {
    let rig = Rig::local().await;
    let _steps = every_step(&rig, &Store::open(path).unwrap()).await;

    rig.process(&channel("pairs"), json(21).with_id("pairs-21")).await.unwrap();
    rig.send(&channel("pairs"), "22").await;
    assert_eq!(rig.values::<[u32; 2]>(&channel("paired"), 2).await, [[11, 12], [21, 22]]);
    rig.send(&channel("order"), "0").await;
    assert_eq!(rig.values::<u32>(&channel("ordered"), 2).await, [0, 1]);
    assert_eq!(rig.ask(&channel("once"), json(6).with_id("once-5")).await.unwrap().text().unwrap(), "5");
    let claim = json(0).with_header("jc.claim", CLAIM);
    assert_eq!(rig.ask(&channel("check-out"), claim).await.unwrap().text().unwrap(), "42");
    rig.send(&channel("process"), json(0).with_correlation_id("process-7")).await;
    assert_eq!(rig.take_one(&channel("undone")).await.text().unwrap(), "undo");
    assert_eq!(failure_reason(&rig.take_one(&channel("process.failed")).await), Some("aborted: 7"));
    rig.send(&channel("router"), json(1).with_header("region", "eu")).await;
    assert_eq!(rig.values::<u32>(&channel("eu"), 1).await, [1]);
}

#[test]
fn a_file_that_cannot_be_used_is_named_with_the_cause() {
    let folder = tempfile::tempdir().unwrap();
    let complaint = |path: &Path| {
        let error = Store::open(path).unwrap_err().to_string();
        assert!(error.contains(&*path.to_string_lossy()), "{error}");
        error
    };
    let edited = |table: &str| {
        let path = folder.path().join(table);
        let transaction = redb::Database::create(&path).unwrap().begin_write().unwrap();
        transaction.open_table(redb::TableDefinition::<&str, u64>::new(table)).unwrap().insert("format", 2).unwrap();
        transaction.commit().unwrap();
        path
    };
    assert!(complaint(&edited("meta")).contains("has format 2"));
    assert!(complaint(&edited("foreign")).contains("other program"));
    assert!(complaint(&folder.path().join("missing/state")).contains("cannot be opened"));

    let path = copy_of_fixture(folder.path());
    let (open, sound) = (Store::open(&path).unwrap(), std::fs::read(FIXTURE).unwrap());
    assert!(complaint(&path).contains("in use"));
    drop(open);
    let mut flipped = sound.clone();
    let places: Vec<_> = sound.windows(4).enumerate().filter(|(_, word)| word == b"undo").map(|(at, _)| at).collect();
    places.into_iter().for_each(|at| flipped[at] ^= 1);
    for damaged in [&flipped[..], &sound[..sound.len() / 2], b"some text"] {
        std::fs::write(&path, damaged).unwrap();
        complaint(&path);
    }
}

/// In a process of its own, whose files cannot grow beyond a few megabytes.
#[tokio::test]
#[cfg_attr(not(unix), ignore = "needs a limit on the size of files")]
async fn a_store_that_cannot_grow_stops_the_route_and_confirms_nothing_falsely() {
    const TEST: &str = "store::a_store_that_cannot_grow_stops_the_route_and_confirms_nothing_falsely";
    if std::env::var_os("CRAMPED_CHILD").is_none() {
        let (test, mut cramped) = (child(TEST, "CRAMPED_CHILD", "1"), std::process::Command::new("sh"));
        cramped.args(["-c", "trap '' XFSZ; ulimit -f 8192; exec \"$@\"", "sh"]).env("CRAMPED_CHILD", "1");
        let output = cramped.arg(test.get_program()).args(test.get_args()).output().unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        return assert!(report.contains("1 passed"), "{report}{}", String::from_utf8_lossy(&output.stderr));
    }
    let (rig, folder, input) = (Rig::local().await, tempfile::tempdir().unwrap(), channel("in"));
    let all = Aggregator::new(&Store::open(folder.path().join("state")).unwrap(), "all", |_| 0).size(1000);
    let running = rig.from(&input).aggregate(all).end().start().await.unwrap();
    for _ in 0..100 {
        rig.send(&input, vec![7; 200_000]).await;
    }
    let error = soon(running.ended()).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Storage && error.to_string().contains("cannot be written"), "{error}");
    let left = rig.depth(&input).await;
    let (database, held) = (redb::Database::open(folder.path().join("state")).unwrap(), &b"all\0h"[..]..&b"all\0i"[..]);
    let transaction = redb::ReadableDatabase::begin_read(&database).unwrap();
    let table = transaction.open_table(redb::TableDefinition::<&[u8], &[u8]>::new("state")).unwrap();
    let stored = redb::ReadableTable::range(&table, held).unwrap().count() as u64;
    assert!(left > 0 && stored > 0);
    assert_eq!(left + stored, 100);
}
